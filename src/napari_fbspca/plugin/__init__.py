"""Readers, writers, samples and viewer state; all of it works without Qt."""
