"""What the microscope and the picking do to a particle: CTF, noise, background, outliers."""
