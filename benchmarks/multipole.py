"""A mesh-free solution for a radial cloak in the middle of the square box, with a line source.

It shares no code, mesh or time integrator with fpcloak. Time is removed by the Laplace transform.
Inside the cloak each angular mode then obeys a radial ODE. Outside, the solution is the free one
plus Bessel multipoles, whose amplitudes are fitted to the cloak and to the walls.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import iv, ivp, kv

# Multipoles K_n at the cloak and its images, and regular waves I_n for all farther images.
SINGULAR_MODES, REGULAR_MODES = 22, 26
ON_THE_CLOAK, ON_A_WALL = 48, 32
CONTOUR_NODES = 20


@dataclass(frozen=True)
class Problem:
    """In units of L and L²/D0. ``form`` is α or "fick"; ``gain`` needs Itô and ε = 0."""

    kind: str  # "nonlinear", "linear" or "obstacle"
    form: float | str
    inner_radius: float
    outer_radius: float
    epsilon: float = 0.0
    gain: float = 1.0

    @classmethod
    def from_tables(cls, tables: dict) -> Self:
        if tables["box"] != {"size": 1, "diffusivity": 1}:
            raise ValueError("The box must be the paper's.")
        cloak = {"outer_radius": tables["cloak"]["inner_radius"]} | tables["cloak"]
        return cls(form=tables["dynamics"]["form"], **cloak)

    def __post_init__(self) -> None:
        if self.kind not in ("nonlinear", "linear", "obstacle"):
            raise ValueError(f"There is no map of kind {self.kind!r}.")
        if self.gain != 1 and (self.form != 0 or self.epsilon):
            raise ValueError("A gain only rescales time in the singular Itô cloak.")

    def map(self, rho: float) -> tuple[float, float, float]:
        """r = f(ρ), f′ and f″, for ε < ρ < R2."""
        inner, outer, epsilon = self.inner_radius, self.outer_radius, self.epsilon
        if self.kind == "linear":
            slope = (outer - inner) / (outer - epsilon)
            return inner + slope * (rho - epsilon), slope, 0.0
        beta = (outer**2 - inner**2) / (outer**2 - epsilon**2)
        offset = inner**2 - beta * epsilon**2
        r = np.sqrt(beta * rho**2 + offset)
        return r, beta * rho / r, beta * offset / r**3

    @property
    def jump_power(self) -> float:
        """Across a kink of the map, ρ u_ρ/u divided by this power of f′ is continuous."""
        return -1.0 if self.form == "fick" else 1 - 2 * self.form

    def drift(self, rho: float) -> float:
        """b in  u″ + (1 + b) u′/ρ − n² u/ρ² = k² u, the mode's equation in the free radius ρ."""
        r, slope, curvature = self.map(rho)
        if self.form == "fick":
            return rho * (curvature / slope + slope / r) - 1
        return self.jump_power * (r / rho - slope - rho * curvature) / slope


def impedance(problem: Problem, k: complex, orders: np.ndarray) -> np.ndarray:
    """z = r u_r/u just outside the cloak, from  dz/d ln ρ = n² + k²ρ² − b z − z²."""
    if problem.kind == "obstacle":
        return np.zeros(len(orders), complex)
    k = k / np.sqrt(problem.gain)

    def slope(log_rho: float, z: np.ndarray) -> np.ndarray:
        rho = np.exp(log_rho)
        return orders**2 + (k * rho) ** 2 - problem.drift(rho) * z - z**2

    start, z = (_at_the_core if problem.epsilon else _near_the_ring)(problem, k, orders)
    span = np.log([start, problem.outer_radius])
    z = solve_ivp(slope, span, z + 0j, method="DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return z / problem.map(problem.outer_radius)[1] ** problem.jump_power


def _at_the_core(problem: Problem, k: complex, orders: np.ndarray) -> tuple[float, np.ndarray]:
    """In a regularised core, u = I_n(kρ)."""
    rho = problem.epsilon
    kink = problem.map(rho)[1] / (problem.inner_radius / rho)
    return rho, k * rho * ivp(orders, k * rho) / iv(orders, k * rho) * kink**problem.jump_power


def _near_the_ring(problem: Problem, k: complex, orders: np.ndarray) -> tuple[float, np.ndarray]:
    """The stable fixed point of the ODE, so deep that its error is forgotten on the way out."""
    rho = problem.outer_radius
    while rho > 1e-10 * problem.outer_radius and abs(problem.drift(rho)) < 120:
        rho *= 0.9
    half = problem.drift(rho) / 2
    return rho, np.sqrt(half**2 + orders**2 + (k * rho) ** 2 + 0j) - half


def _waves(k: complex, x: np.ndarray, y: np.ndarray, singular: bool) -> np.ndarray:
    """K_n(kr) cos nθ or I_n(kr) cos nθ, with θ from the y axis: [u, u_x, u_y][point][n]."""
    bessel, sign, count = (kv, -1, SINGULAR_MODES) if singular else (iv, 1, REGULAR_MODES)
    r, angle, n = np.hypot(x, y)[:, None], np.arctan2(x, y)[:, None], np.arange(count)
    table = bessel(np.arange(-1, count + 1), k * r)
    radial, derivative = table[:, 1:-1], sign * k * (table[:, :-2] + table[:, 2:]) / 2
    outwards, around = derivative * np.cos(n * angle), -radial * n * np.sin(n * angle) / r
    sine, cosine = np.sin(angle), np.cos(angle)
    gradient = [outwards * sine + around * cosine, outwards * cosine - around * sine]
    return np.array([radial * np.cos(n * angle), *gradient])


def _basis(k: complex, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """[u, u_x, u_y][point][function]. The last function is the free solution."""
    multipoles = 0
    # The cloak's own row, its image in the reflecting top, and that in the absorbing bottom.
    for height, mirror, sign in ((0, 1, 1), (1, -1, 1), (-1, -1, -1)):
        for shift in (-1, 0, 1):
            image = sign * _waves(k, x - shift, mirror * (y - height), singular=True)
            image[2] *= mirror
            multipoles = multipoles + image
    free = np.array([np.sinh(k * (y + 0.5)) / k, 0 * y, np.cosh(k * (y + 0.5))]) / np.cosh(k)
    return np.concatenate([multipoles, _waves(k, x, y, singular=False), free[..., None]], axis=2)


def _cloak_conditions(problem: Problem, k: complex) -> np.ndarray:
    """r u_r − z u = 0 for each angular mode, [mode][function]."""
    radius, orders = problem.outer_radius, np.arange(SINGULAR_MODES)
    angle = (np.arange(ON_THE_CLOAK) + 0.5) * np.pi / ON_THE_CLOAK
    x, y = radius * np.sin(angle), radius * np.cos(angle)
    u, u_x, u_y = _basis(k, x, y)
    projection = np.cos(orders[:, None] * angle) / ON_THE_CLOAK
    z = impedance(problem, k, orders)[:, None]
    outwards = x[:, None] * u_x + y[:, None] * u_y
    return (projection @ outwards - z * (projection @ u)) / (1 + abs(z))


def _wall_conditions(k: complex) -> np.ndarray:
    """u_x = 0 on the side, u_y = 0 on the top and u = 0 on the bottom, [point][function]."""
    along = np.cos((np.arange(ON_A_WALL) + 0.5) * np.pi / ON_A_WALL) / 2
    half = along[along > 0]  # the solution is even in x
    side = _basis(k, np.full_like(along, 0.5), along)[1]
    top = _basis(k, half, np.full_like(half, 0.5))[2]
    bottom = _basis(k, half, np.full_like(half, -0.5))[0]
    conditions = np.vstack([side / 10, top / 10, bottom])
    conditions[:, -1] = 0  # the free solution meets them by itself, with the source
    return conditions


def transformed_flux(problem: Problem, s: complex, bins: int) -> np.ndarray:
    """The Laplace transform of the flux through the bottom wall, as means over bins."""
    k = np.sqrt(s + 0j)
    conditions = np.vstack([_cloak_conditions(problem, k), _wall_conditions(k)])
    unknown, free = conditions[:, :-1], conditions[:, -1]
    scale = np.abs(unknown).max(axis=0)
    amplitudes = np.linalg.lstsq(unknown / scale, -free, rcond=1e-14)[0] / scale
    nodes, weights = np.polynomial.legendre.leggauss(4)
    x = ((np.arange(bins)[:, None] + (nodes + 1) / 2) / bins - 0.5).ravel()
    flux = _basis(k, x, np.full_like(x, -0.5))[2] @ np.r_[amplitudes, 1]
    return flux.reshape(bins, -1) @ weights / 2


def arrival(problem: Problem, time: float, bins: int = 20) -> np.ndarray:
    """The bin means of Π, by the midpoint rule on a Talbot contour s(θ), and its symmetry."""
    theta = (np.arange(CONTOUR_NODES // 2) + 0.5) * 2 * np.pi / CONTOUR_NODES
    size, cotangent = CONTOUR_NODES / time, 1 / np.tan(0.6407 * theta)
    contour = size * (0.5017 * theta * cotangent - 0.6122 + 0.2645j * theta)
    tangent = size * (0.5017 * (cotangent - 0.6407 * theta * (1 + cotangent**2)) + 0.2645j)
    terms = [
        np.exp(s * time) * transformed_flux(problem, s, bins) / s * ds
        for s, ds in zip(contour, tangent, strict=True)
    ]
    return np.sum(terms, axis=0).imag * 2 / CONTOUR_NODES


def totals(problem: Problem) -> tuple[float, float]:
    """The fraction ever absorbed, F(0), and its mean time, −F′(0)/F(0), by Cauchy's formula."""
    circle = 0.3 * np.exp(1j * (np.arange(6) + 0.5) * np.pi / 6)
    flux = np.array([transformed_flux(problem, s, bins=20).mean() for s in circle])
    ever_absorbed = flux.real.mean()
    return float(ever_absorbed), float(-(flux / circle).real.mean() / ever_absorbed)
