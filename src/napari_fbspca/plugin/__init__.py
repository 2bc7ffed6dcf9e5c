"""napari's contributions: the reader, the writer and the samples."""
