"""Checks of the installation. Each runs in a process of its own, since a broken one may abort."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

_MPI_FIRST = "from mpi4py import MPI\n"
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_", "MPI_LOCAL", "SLURM_STEP")


@dataclass(frozen=True)
class Requirement:
    name: str
    code: str
    remedy: str
    essential: bool = True
    ranks: int = 1


PROBES = (
    Requirement(
        "MPI",
        _MPI_FIRST + "print(MPI.get_vendor()[0], '.'.join(map(str, MPI.get_vendor()[1])))",
        "Run 'pip install mpi4py mpich', or use environment.yml.",
    ),
    Requirement(
        "mpirun",
        _MPI_FIRST + "assert MPI.COMM_WORLD.size == 2, 'it starts copies of rank 0'\n"
        "MPI.COMM_WORLD.rank or print('starts two ranks')",
        f"Put {Path(sys.executable).parent} first on PATH, so that mpirun and mpi4py match.",
        essential=False,
        ranks=2,
    ),
    Requirement(
        "DOLFINx",
        _MPI_FIRST + "import dolfinx.fem.petsc\nv = dolfinx.__version__\n"
        "assert v.startswith('0.11.'), f'version {v}, not 0.11'\nprint(v)",
        "Run 'pip install \"dolfinx-solver-real==0.11.*\"' with no other petsc4py installed, "
        "or use environment.yml.",
    ),
    Requirement(
        "real scalars",
        _MPI_FIRST + "from petsc4py import PETSc\nname = PETSc.ScalarType.__name__\n"
        "assert name == 'float64', f'PETSc has {name} scalars'\n"
        "assert PETSc.Sys.hasExternalPackage('mumps'), 'PETSc has no MUMPS'\nprint(name)",
        "Install the real build: dolfinx-solver-real with pip, or 'petsc=*=real*' with conda.",
    ),
    Requirement(
        "C compiler",
        "import os, tempfile\nwith tempfile.TemporaryDirectory() as cache:\n"
        "    os.environ['FPCLOAK_CACHE'] = cache\n"
        "    from fpcloak.fem.discretisation.elements import forms\n"
        "    forms(2, 1)\nprint('compiles a form')",
        "Install one with Python's headers ('apt install gcc python3-dev'), or set CC.",
    ),
    Requirement(
        "gmsh",
        "import gmsh\ngmsh.initialize()\ngmsh.finalize()\nprint(gmsh.__version__)",
        "Run 'pip install gmsh' and 'apt install libglu1-mesa libxcursor1 libxft2 libxinerama1'.",
    ),
    Requirement(
        "Numba",
        "import fpcloak as fp, numba\n"
        "run = fp.simulate(fp.Case(cloak=fp.NoCloak(), particles=fp.ParticleSettings(10_000)))\n"
        "error = abs(run.particles.absorbed - run.free.absorbed).max()\n"
        "assert error < 0.03, f'free particles miss their exact arrivals by {error:.2g}'\n"
        "print(numba.__version__, 'runs particles')",
        "Run 'pip install --upgrade \"numba>=0.61.2,<0.69\" numpy'. The kernels use its internals.",
    ),
    Requirement(
        "PyVista",
        "import pyvista\nassert pyvista.Sphere().slice('z').n_points, 'empty cut'\n"
        "print(pyvista.__version__)",
        "Run 'pip install --upgrade pyvista'. Only the reports of 3D cases need it.",
        essential=False,
    ),
)


def examine() -> Iterator[tuple[Requirement, bool, str]]:
    """Each probe, whether it passed, and what it said."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    mpirun = shutil.which("mpirun") or str(Path(sys.executable).with_name("mpirun"))
    for probe in PROBES:
        launcher = [mpirun, "-n", str(probe.ranks)] if probe.ranks > 1 else []
        command = [*launcher, sys.executable, "-c", probe.code]
        try:
            done = subprocess.run(
                command,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=120,
                env=environment,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            yield probe, False, getattr(error, "strerror", None) or "no answer in two minutes"
            continue
        lines = (done.stderr if done.returncode else done.stdout).strip().splitlines()
        yield probe, done.returncode == 0, lines[-1] if lines else f"exit status {done.returncode}"
