"""Reconstructing a 3D map from a stack, and what is made of it."""
