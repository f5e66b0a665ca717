"""Choose whether to factorise or to iterate, with which PETSc options, and in how much memory."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from fpcloak.errors import InputError
from fpcloak.fem.algebra.petsc_solver import MUMPS, Options
from fpcloak.fem.algebra.system import MatrixUnknowns
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.space import Space
from fpcloak.model.fem_settings import FemSettings
from fpcloak.runtime.resources import require_memory

# Beyond these many unknowns a factorisation costs more time or memory than it saves.
DIRECT_LIMIT = {1: 10**9, 2: 5_000_000, 3: 5_000}
# Up to these many, it is factorised after all once a solve has taken so many iterations.
_FALLBACK_LIMIT, _PATIENCE = DIRECT_LIMIT | {3: 300_000}, {1: 50, 2: 50, 3: 200}
# Layers fill a factorisation little and slow iterations down. With this part of the cells in them,
# it pays as far as the fallback does.
_MANY_LAYERS, _BYTES_IN_LAYERS = 1 / 3, 8000
# Below these, PETSc's own factorisation has less overhead than MUMPS.
_SMALL = {1: 10**9, 2: 30_000, 3: 3_000}
# An immobile state has 2 to 8 points for each unknown of a mobile one, in a hundred vectors.
_BYTES_AT_REST = {1: 1600, 2: 3200, 3: 6400}
# The preconditioners that solve a system by themselves. Any other needs iterations around it.
_FACTORISATIONS = ("cholesky", "lu")
_OWN_FACTORS: Options = {
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "qmd",
    "pc_factor_zeropivot": 0,
}


def is_direct(
    settings: FemSettings,
    dimension: int,
    unknowns: float,
    limits: Mapping[int, float] = DIRECT_LIMIT,
) -> bool:
    """Return whether to factorise: as the settings ask, or else if the system is small enough."""
    given = given_options(settings)
    if "pc_type" in given:
        return given["pc_type"] in _FACTORISATIONS
    if settings.solver != "auto":
        return settings.solver == "direct"
    tunes_factorisation = any(key.startswith(("pc_factor_", "mat_mumps_")) for key in given)
    return tunes_factorisation or unknowns <= limits[dimension]


def direct_limits(in_layers: float) -> Mapping[int, float]:
    """Return up to how many unknowns to factorise, with this part of the cells in thin layers."""
    return _FALLBACK_LIMIT if in_layers > _MANY_LAYERS else DIRECT_LIMIT


def wants_iterations(settings: FemSettings) -> bool:
    """Return whether the settings ask for an iterative solver, however small the system is."""
    return not is_direct(settings, dimension=2, unknowns=0)


def bytes_needed(
    medium: MeshedMedium, degree: int, unknowns: float, direct: bool, in_layers: float = 0.0
) -> float:
    """Estimate the peak memory of a solve over all ranks, with factors fitted to measurements."""
    scaled, states = medium.scaled, medium.scaled.case.states
    immobile = sum(state.immobile for state in states)
    share = immobile / max(len(states) - immobile, 1)
    at_rest = share * _BYTES_AT_REST[scaled.dimension] * unknowns
    if scaled.dimension < 3:
        return 6e3 * unknowns + at_rest
    factorised = unknowns * (1 - in_layers) if direct else unknowns / degree**3
    # The vectors, the rows of the matrices, and the cells with their coefficients.
    each = 2500 + 160 * (degree + 1) ** 2 + 40_000 / degree**3 + _BYTES_IN_LAYERS * in_layers
    needed = each * unknowns + 300 * factorised ** (4 / 3)
    return needed * (1 if medium.self_adjoint else 1.4) + at_rest


def given_options(settings: FemSettings) -> Options:
    """Return ``fem.petsc_options`` with its keys in lower case, without leading dashes."""
    return {key.lstrip("-").lower(): value for key, value in settings.petsc_options.items()}


class MeshUnknowns(MatrixUnknowns):
    """These unknowns have the space and the medium by which their solvers are chosen.

    They are those of each of the ``spaces`` in turn, which share their cells and their degree.
    """

    space: Space
    spaces: list[Space]
    medium: MeshedMedium

    @property
    def size(self) -> int:
        return sum(space.unknowns for space in self.spaces)

    def may_factorise(self) -> bool:
        """Return True, or raise an error if the factors would not fit in memory."""
        space, ranks, in_layers = self.space, self.comm.size, self.space.domain.share_in_layers
        needed = bytes_needed(self.medium, space.degree, self.size, True, in_layers) / ranks
        subject = "The factorisation of a medium on which iterations converge slowly"
        require_memory(needed, subject, "Lower fem.max_unknowns.", self.comm)
        return True


@dataclass(frozen=True, eq=False)
class SolverChoice:
    """A solver choice says whether to factorise, and with which of the user's options."""

    system: MeshUnknowns
    direct: bool
    given: Options  # fem.petsc_options, where they apply

    @classmethod
    def of(cls, system: MeshUnknowns, factorise: bool) -> "SolverChoice":
        """Choose by the case's settings and size, unless the caller must ``factorise``."""
        if factorise:
            return cls(system, True, {})
        scaled = system.space.domain.scaled
        given = given_options(scaled.case.fem)
        if given.get("pc_type") == "cholesky" and not system.is_symmetric:
            raise InputError(
                "This medium's matrices are not symmetric. In fem.petsc_options, "
                'use pc_type = "lu".'
            )
        limits = direct_limits(system.space.domain.share_in_layers)
        direct = is_direct(scaled.case.fem, scaled.dimension, system.size, limits)
        return cls(system, direct, given)

    @property
    def has_two_levels(self) -> bool:
        """Return whether it iterates with our own two-level preconditioner."""
        return not self.direct and "pc_type" not in self.given

    @property
    def has_fallback(self) -> bool:
        """Return whether iterations that fail may give way to a factorisation."""
        fits = self.system.size <= _FALLBACK_LIMIT[self._dimension]
        return fits and not (self.direct or self.given)

    @property
    def _dimension(self) -> int:
        return self.system.space.domain.scaled.dimension

    def factorising(self) -> "SolverChoice":
        return replace(self, direct=True)

    def options(self) -> Options:
        """Return the PETSc options of this choice, which the user's own override."""
        if self.direct:
            return self._factorisation(self.system.size)
        symmetric, space = self.system.is_symmetric, self.system.space
        options: Options = {
            "ksp_type": "cg" if symmetric else "gmres",
            "ksp_rtol": 1e-11,
            "ksp_max_it": _PATIENCE[self._dimension] if self.has_fallback else 2000,
            "ksp_gmres_restart": 100,
        }
        if self.has_two_levels:
            vertices = self.system.size / space.degree**self._dimension
            options |= {f"mg_coarse_{k}": v for k, v in self._factorisation(vertices).items()}
            if symmetric and "ksp_type" not in self.given:
                options["ksp_norm_type"] = "natural"  # which is close to the error in energy
                # Where ranks meet, the smoother is not quite symmetric.
                if space.domain.comm.size > 1:
                    options |= {"ksp_type": "fcg", "ksp_fcg_mmax": 1}
        return options

    def _factorisation(self, unknowns: float) -> Options:
        """Return the options of a direct solve: PETSc's own if it is small, or else MUMPS."""
        domain = self.system.space.domain
        small = domain.comm.size == 1 and unknowns < _SMALL[domain.scaled.dimension]
        options = MUMPS if self.system.is_symmetric else MUMPS | {"pc_type": "lu"}
        return options | _OWN_FACTORS if small else options
