"""Finding particles in whole images: by their diameter, and again by their class averages."""
