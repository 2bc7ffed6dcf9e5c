"""The method, on arrays: NumPy and SciPy only, no files, no threads, no Qt."""
