"""Fitting and denoising whole stacks: batches, progress, cancellation."""
