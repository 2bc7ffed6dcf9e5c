"""Finding particles in a whole image, given only their diameter."""
