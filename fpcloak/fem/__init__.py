"""Solve the Fokker–Planck equation, which ``weak_form`` states, by finite elements.

Start at ``solver``. A case on a mesh takes one path: ``meshes`` → ``discretisation`` → ``algebra``
→ ``readout``. The solver hands that path the cells and coefficients of ``radial`` or of
``general``, and the path imports neither. With states or resetting, ``states`` joins the
operators of all states into the one system that ``algebra`` solves.
"""

from contextlib import suppress

from fpcloak.runtime.mpi import world

world()  # DOLFINx and petsc4py find libmpi only once mpi4py has loaded it.

# DOLFINx's wheel offers its HDF5 to all that load later, and h5py fails on any but its own.
with suppress(Exception):
    import h5py  # noqa: F401
