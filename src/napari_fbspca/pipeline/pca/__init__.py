"""Fitting and denoising: the settings, the run, its result and its file."""
