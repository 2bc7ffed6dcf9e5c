"""Lists of particles: those of RELION, cisTEM, cryoSPARC and cryoDRGN."""
