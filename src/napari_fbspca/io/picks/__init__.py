"""Particles that are still in their whole images: coordinates, and the boxes around them."""
