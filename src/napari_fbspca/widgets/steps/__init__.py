"""The steps of the work, from which the panel and the single docks are put together."""
