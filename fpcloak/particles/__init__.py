"""The Langevin equation by particles: random streams, schemes, walls and the ensemble."""
