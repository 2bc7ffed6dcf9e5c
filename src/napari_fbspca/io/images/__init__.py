"""Files of pixels: MRC and TIFF."""
