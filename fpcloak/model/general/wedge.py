"""The backward equation close to a corner, where the sectors are straight and uniform.

Its steady solutions are f = r^μ Θ(θ). Two of them have a Θ of one sign: the constant, and one with
μ = −λ, where P goes as r^λ. The rest with Re μ > 0 are how f can vary near the corner.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from fpcloak.arrays import Array
from fpcloak.model.general.corners import Corner
from fpcloak.model.general.jump_law import current, log_share
from fpcloak.model.geometry.curves import angle_of, heading, to_the_left

type Complex = NDArray[np.complex128]

HIGHEST_EXPONENT = 3.6
_NODES = chebyshev.chebpts2(10)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_DERIVATIVE = chebyshev.chebval(_NODES, chebyshev.chebder(_TO_SERIES)).T
# Not an exponent of any simple wedge, so the equation can be solved there.
_SHIFT = 0.4371


@dataclass(frozen=True)
class Wedge:
    """A corner's sectors as plain numbers, so that corners that are alike share one solution.

    At spoke k, ``ratios[k]`` is the share of the sector after it over that of the sector before,
    and ``currents[k]`` the outward current in units of the latter. Those and the ``tensors`` are
    over the corner's ``unit``.
    """

    angles: tuple[float, ...]
    tensors: tuple[tuple[float, ...], ...]
    ratios: tuple[float, ...]
    currents: tuple[float, ...]
    absorbing: tuple[bool, ...]  # of its two holes, or empty if it goes all round

    @classmethod
    def of(cls, corner: Corner) -> "Wedge":
        def rounded(values: Array | list[float]) -> tuple[float, ...]:
            return tuple(float(f"{value:.10g}") for value in np.ravel(values))

        points, materials, ratios, currents = corner.points[:, None], corner.materials, [], []
        for k, angle in enumerate(corner.angles[:-1]):
            outward = heading(np.array([angle]))
            sides, at = (materials[k - 1], materials[k]), (points[k - 1], points[k])
            normal = to_the_left(outward)
            before, after = (log_share(*pair, normal)[0] for pair in zip(sides, at, strict=True))
            ratios.append(math.exp(np.clip(after - before, -60, 60)))
            currents.append(float(current(sides, at, normal)[0] @ outward[0]))
        tensors = (side.diffusivity(point) for side, point in zip(materials, points, strict=True))
        return _shared(
            cls(
                rounded(np.round(corner.angles, 11)),
                tuple(rounded(tensor / corner.unit) for tensor in tensors),
                rounded(ratios),
                rounded(np.divide(currents, corner.unit)),
                tuple(hole.absorbs for hole in corner.holes),
            )
        )

    @cached_property
    def panels(self) -> list[tuple[int, float, float]]:
        """The sector and the two angles of each range on which Θ is a polynomial."""
        return [
            (sector, *span)
            for sector, (low, high) in enumerate(pairwise(self.angles))
            for span in _panels(np.reshape(self.tensors[sector], (2, 2)), low, high)
        ]

    @cached_property
    def _pencil(self) -> Array:
        """The matrices A with Σ μᵏ A[k] Θ = r^(2−μ) D:∇∇f in panels, and their end conditions."""
        n, count = len(_NODES), len(self.panels)
        pencil, flux = np.zeros((3, count * n, count * n)), np.zeros((2, count * n, count * n))
        for panel, (sector, low, high) in enumerate(self.panels):
            rows = slice(panel * n, (panel + 1) * n)
            outward, tensor = heading(low + (high - low) * (_NODES + 1) / 2), self.tensors[sector]
            frame = np.stack([outward, to_the_left(outward)])
            (rr, rt), (_, tt) = np.einsum(
                "api,ij,bpj->abp", frame, np.reshape(tensor, (2, 2)), frame
            )
            slope = _DERIVATIVE * 2 / (high - low)
            pencil[0, rows, rows] = slope @ slope - 2 * (rt / tt)[:, None] * slope
            pencil[1, rows, rows] = np.diag(1 - rr / tt) + 2 * (rt / tt)[:, None] * slope
            pencil[2, rows, rows] = np.diag(rr / tt)
            flux[:, rows, rows] = tt[:, None] * slope, np.diag(rt)
        for panel, (sector, low, _) in enumerate(self.panels):
            first, before = panel * n, panel * n - 1
            pencil[:, [first, before]] = 0
            if panel == 0 and self.absorbing:
                for row, absorbs in zip((first, before), self.absorbing, strict=True):
                    pencil[0, row, row] = absorbs
                    pencil[:2, row] += flux[:, row] * (not absorbs)
                continue
            on_spoke = low == self.angles[sector]
            ratio = self.ratios[sector] if on_spoke else 1.0
            pencil[0, first, [first, before]] = 1, -1
            pencil[:2, before] = ratio * flux[:, first] - flux[:, before]
            pencil[1, before, before] += self.currents[sector] * on_spoke
        return pencil

    def _at(self, exponent: float) -> Array:
        return np.tensordot(exponent ** np.arange(3), self._pencil, 1)

    @cached_property
    def _spectrum(self) -> tuple[Complex, Complex]:
        _, linear, quadratic = self._pencil
        size = len(linear)
        # With ν = 1/(μ − shift) the problem is a standard one, for (Θ, νΘ).
        lower = np.hstack([quadratic, linear + 2 * _SHIFT * quadratic])
        companion = np.vstack(
            [np.eye(size, 2 * size, size), -np.linalg.solve(self._at(_SHIFT), lower)]
        )
        inverses, vectors = np.linalg.eig(companion)
        resolved = np.abs(inverses) > 1 / 6
        return _SHIFT + 1 / inverses[resolved] + 0j, vectors[:size, resolved].T + 0j

    @cached_property
    def _is_principal(self) -> NDArray[np.bool_]:
        exponents, shapes = self._spectrum
        peaks = np.take_along_axis(shapes, np.abs(shapes).argmax(axis=1)[:, None], axis=1)
        return (np.abs(exponents.imag) < 1e-3) & ((shapes / peaks).real.min(axis=1) > -1e-6)

    @property
    def attraction(self) -> float:
        """The power λ with which P goes as r^λ. Below 0, the corner gathers particles."""
        principal = self._spectrum[0][self._is_principal].real
        return float(-principal.min(initial=0) if any(self.absorbing) else -principal.sum())

    @property
    def mismatch(self) -> float:
        """How far a P that is constant in each sector is from solving the equation.

        Its jumps must multiply to 1 round the corner, and its currents must add to 0 there.
        """
        spokes = slice(1 if self.absorbing else 0, None)
        ratios, currents = np.array(self.ratios)[spokes], np.array(self.currents)[spokes]
        densities = np.cumprod(np.r_[1, ratios])
        largest = max(map(max, self.tensors)) * densities.max()
        unclosed = 0.0 if self.absorbing else abs(math.log(densities[-1]))
        return float(max(unclosed, abs(densities[:-1] @ currents) / largest))

    @cached_property
    def modes(self) -> tuple[Complex, Complex]:
        """The exponents μ up to the highest, one of each conjugate pair, and their Θ at nodes."""
        exponents, shapes = self._spectrum
        wanted = (
            (exponents.real > 1e-4) & (exponents.real < HIGHEST_EXPONENT) & (exponents.imag >= 0)
        )
        wanted &= ~self._is_principal | any(self.absorbing)
        order = np.flatnonzero(wanted)[np.argsort(exponents.real[wanted])]
        return exponents[order], shapes[order]

    def time_mode(self, exponent: float) -> Array:
        """Return Θ at the nodes for D:∇∇(r^μ Θ) = r^(μ−2). Keep μ just off 2, a possible mode."""
        source = []
        for sector, low, high in self.panels:
            across = to_the_left(heading(low + (high - low) * (_NODES + 1) / 2))
            inverse = 1 / np.einsum(
                "pi,ij,pj->p", across, np.reshape(self.tensors[sector], (2, 2)), across
            )
            source += [0.0, *inverse[1:-1], 0.0]
        return np.linalg.solve(self._at(exponent), source)

    def interpolation(self, angles: Array) -> Array:
        """Return the matrix that takes Θ at the nodes to Θ at these angles."""
        _, lows, highs = np.transpose(self.panels)
        panel = np.clip(np.searchsorted(lows, angles, side="right") - 1, 0, len(lows) - 1)
        local = 2 * (angles - lows[panel]) / (highs - lows)[panel] - 1
        matrix = np.zeros((len(angles), len(lows), len(_NODES)))
        matrix[np.arange(len(angles)), panel] = (
            chebyshev.chebvander(local, len(_NODES) - 1) @ _TO_SERIES
        )
        return matrix.reshape(len(angles), -1)


@lru_cache(maxsize=512)
def _shared(wedge: Wedge) -> Wedge:
    """Return the first wedge that was equal to this one, with all that it has worked out."""
    return wedge


def _panels(tensor: Array, low: float, high: float) -> list[tuple[float, float]]:
    """Halve a sector until each part is narrow, both as it is and as the tensor sees it."""
    seen = np.linalg.solve(np.linalg.cholesky(tensor), heading(np.linspace(low, high, 5)).T).T
    turn = (np.diff(angle_of(seen)) % (2 * np.pi)).sum()
    stretch = np.ptp(np.log(np.linalg.norm(seen, axis=1)))
    if max(turn, high - low) < 1.6 and stretch < 0.8:
        return [(low, high)]
    middle = (low + high) / 2
    return _panels(tensor, low, middle) + _panels(tensor, middle, high)
