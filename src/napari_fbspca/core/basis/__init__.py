"""The Fourier-Bessel basis: its functions, the transform, and turning by phases."""
