"""The one matcher: particles against templates, over angle, mirror and shift."""
