"""2D classification in the kept coordinates, where a turn is a phase and a mirror a conjugate."""
