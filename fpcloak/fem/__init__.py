"""The Fokker–Planck equation by finite elements: mesh → operators → evolution → flux."""

from fpcloak.runtime.mpi import world

world()  # DOLFINx and petsc4py find libmpi only once mpi4py has loaded it.
