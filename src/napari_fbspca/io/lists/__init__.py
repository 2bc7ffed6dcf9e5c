"""Lists of particles: RELION's STAR and cryoSPARC's .cs."""
