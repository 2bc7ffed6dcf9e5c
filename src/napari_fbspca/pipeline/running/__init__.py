"""Batches, threads and Dask: how a pass over a stack is run."""
