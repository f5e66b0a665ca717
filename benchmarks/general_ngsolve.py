"""An independent solver of general 2D media in NGSolve, for reference values and as a peer.

It takes the tables of a case file: the unit box with periodic sides, a line source, and discs and
convex polygons of uniform tensors that do not overlap. P = w u with a continuous u, where w is a
smooth function in each region that equals D_nn^(α−1) on its edges. All times come from
shift-and-invert Arnoldi with one shift.
"""

from dataclasses import dataclass
from itertools import product

import ngsolve as ng
import numpy as np
import sympy
from netgen import occ
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

ALPHAS = {"ito": 0.0, "stratonovich": 0.5, "anti-ito": 1.0, "fick": None, "transformed": None}
AXES = (ng.x, ng.y)
SHIFT = 60.0


@dataclass(frozen=True)
class Settings:
    """Corners have cells of the size ``corner``, and within those ``layers`` geometric layers."""

    degree: int = 5
    size: float = 0.06
    corner: float = 1e-4
    layers: int = 0
    vectors: int = 70
    bottom: float = 1.0  # the size of the cells on the bottom wall, if that is smaller
    extra_quadrature: int = 4


def field(value):
    """A number or a formula of the stored cases. SymPy evaluates it, so it must be trusted."""
    if not isinstance(value, str):
        return ng.CF(value)
    functions = {name: getattr(ng, name) for name in ("sin", "cos", "exp", "sqrt")}
    return ng.CF(sympy.lambdify(sympy.symbols("x y"), value, [functions, "math"])(*AXES))


def matrix(value):
    xx, xy, yy = value if isinstance(value, list) else (value, 0, value)
    return [[xx, xy], [xy, yy]]


def diamond(inner, outer, epsilon):
    """Eight triangles, each with the tensor F Fᵀ of its affine map, and the core."""

    def triangles(core):
        return np.array([[(outer, 0), (0, outer), (core, 0)], [(0, outer), (0, core), (core, 0)]])

    regions = []
    for signs in ((1, 1), (-1, 1), (-1, -1), (1, -1)):
        for real, free in zip(triangles(inner) * signs, triangles(epsilon) * signs, strict=True):
            gradient = (real[1:] - real[0]).T @ np.linalg.inv((free[1:] - free[0]).T)
            entries = (gradient @ gradient.T)[np.triu_indices(2)].tolist()
            regions.append({"shape": "polygon", "vertices": real, "diffusivity": entries})
    core = [[inner, 0], [0, inner], [-inner, 0], [0, -inner]]
    return [*regions, {"shape": "polygon", "vertices": core, "diffusivity": (inner / epsilon) ** 2}]


def regions_of(tables):
    regions = list(tables.get("region", []))
    if cloak := tables.get("cloak"):
        regions += diamond(cloak["inner_radius"], cloak["outer_radius"], cloak["epsilon"])
    return {region.get("name", f"region{k}"): region for k, region in enumerate(regions)}


def sides(polygon):
    """The start, the end and the outward normal of each side, anticlockwise."""
    starts = np.array(polygon["vertices"], float)
    if np.linalg.det(starts[1:3] - starts[0]) < 0:
        starts = starts[::-1]
    for start, end in zip(starts, np.roll(starts, -1, axis=0), strict=True):
        along = (end - start) / np.linalg.norm(end - start)
        yield start, end, np.array([along[1], -along[0]])


def meshed(regions, settings):
    box = occ.MoveTo(-0.5, -0.5).Rectangle(1, 1).Face()
    box.name, box.edges.Min(occ.Y).name, box.edges.Max(occ.Y).name = "outside", "bottom", "top"
    box.edges.Min(occ.Y).maxh = min(settings.bottom, settings.size)
    box.edges.Max(occ.X).Identify(box.edges.Min(occ.X), "sides", occ.IdentificationType.PERIODIC)
    faces = []
    for name, region in regions.items():
        if region["shape"] == "disc":
            face = occ.WorkPlane().Circle(*region["centre"], region["radius"]).Face()
            face.edges.maxh = settings.size * min(1, 5 * region["radius"])
        else:
            lines = [occ.Segment(occ.Pnt(*a, 0), occ.Pnt(*b, 0)) for a, b, _ in sides(region)]
            face = occ.Face(occ.Wire(lines))
            face.vertices.maxh, face.vertices.hpref = settings.corner, bool(settings.layers)
        face.name = face.edges.name = name
        box = box - face
        faces += [] if "boundary" in region else [face]
    geometry = occ.OCCGeometry(occ.Glue([box, *faces]), dim=2)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=settings.size, grading=0.5))
    if settings.layers:
        mesh.RefineHP(settings.layers, factor=0.2)
    return mesh.Curve(settings.degree)


def blend_current(near, far, normal, alpha):
    """α ∫ D_nn^(α−1) g_nj dg_τj along the straight path from one tensor to the other."""
    if alpha == 0:
        return 0.0
    tangent = np.array([-normal[1], normal[0]])
    shares = (1 - np.cos(np.linspace(0, np.pi, 20_001))) / 2
    tensors = near + shares[:, None, None] * (far - near)
    values, vectors = np.linalg.eigh(2 * tensors)
    roots = vectors * np.sqrt(values)[:, None, :] @ vectors.transpose(0, 2, 1)
    integrand = (normal @ tensors @ normal)[:, None] ** (alpha - 1) * (normal @ roots)
    return alpha * np.sum((integrand[1:] + integrand[:-1]) / 2 * np.diff(tangent @ roots, axis=0))


def disc_weight(disc, alpha):
    """w, and no current: that would need α > 0 and a tensor."""
    tensor = np.array(matrix(disc["diffusivity"]), float)
    if alpha and isinstance(disc["diffusivity"], list):
        raise ValueError("A disc with a tensor needs α = 0.")
    mean, radial = (
        np.trace(tensor) / 2,
        (ng.CF(AXES) - ng.CF(tuple(disc["centre"]))) / disc["radius"],
    )
    deviator = ng.CF(tuple((tensor - mean * np.eye(2)).flat), dims=(2, 2))
    return (mean + radial * (deviator * radial)) ** (alpha - 1), 0


def polygon_weight(polygon, alpha, regions):
    """w by inverse distances from the sides, and this polygon's share of the current along them."""
    tensor, weighted, total, current = np.array(matrix(polygon["diffusivity"]), float), 0, 0, 0
    for start, end, normal in sides(polygon):
        depth = (ng.CF(tuple(start)) - ng.CF(AXES)) * ng.CF(tuple(normal))
        nearness = 1 / (ng.IfPos(depth, depth, 0) + 1e-15)
        weighted += nearness * (normal @ tensor @ normal) ** (alpha - 1)
        total += nearness
        if alpha:
            beyond = polygon_at((start + end) / 2 + 1e-6 * normal, regions)
            far = np.array(matrix(beyond["diffusivity"] if beyond else 1), float)
            share = blend_current(tensor, far, normal, alpha) / (2 if beyond else 1)
            current += ng.IfPos(1e-11 - depth, share, 0)
    return weighted / total, current


def polygon_at(point, regions):
    for region in regions.values():
        filled = region["shape"] == "polygon" and "boundary" not in region
        if filled and all((start - point) @ normal > 0 for start, _, normal in sides(region)):
            return region
    return None


def gradient(function):
    return ng.CF(tuple(function.Diff(axis) for axis in AXES))


def noise_velocity(entries, alpha):
    """∇·D − α g_kj ∂_k g_ij, with g = √(2D)."""
    (xx, xy), (_, yy) = entries
    root, pairs = ng.sqrt(xx * yy - xy * xy), list(product((0, 1), repeat=2))
    scale = ng.sqrt(2 / (xx + yy + 2 * root))
    g = {(i, j): (entries[i][j] + root * (i == j)) * scale for i, j in pairs}
    divergence = [row[0].Diff(ng.x) + row[1].Diff(ng.y) for row in entries]
    induced = [sum(g[k, j] * g[i, j].Diff(AXES[k]) for k, j in pairs) for i in (0, 1)]
    return ng.CF(tuple(divergence)) - alpha * ng.CF(tuple(induced))


def forms(space, tables, regions, settings):
    """K and M of  ∫ (wD ∇u + carried·u)·∇v − ∮ j ∂v/∂τ  and  ∫ w u v."""
    form, medium = tables["dynamics"]["form"], tables.get("medium", {})
    alpha, (u, v) = ALPHAS[form], space.TnT()
    stiffness, mass, normal = ng.BilinearForm(space), ng.BilinearForm(space), ng.specialcf.normal(2)
    tangent = ng.CF((-normal[1], normal[0]))
    filled = {name: region for name, region in regions.items() if "boundary" not in region}
    for name, part in ({"outside": medium} | filled).items():
        given = matrix(part.get("diffusivity", 1.0))
        entries = [[field(entry) for entry in row] for row in given]
        tensor, w = ng.CF((*entries[0], *entries[1]), dims=(2, 2)), ng.CF(1.0)
        # What vanishes is left out, so that it costs no time.
        carried, jumps = [], alpha is not None and name != "outside"
        if form == "transformed":
            w = 1 / ng.sqrt(ng.Det(tensor))
        elif jumps:
            is_disc = part["shape"] == "disc"
            w, current = (
                disc_weight(part, alpha) if is_disc else polygon_weight(part, alpha, regions)
            )
            carried.append(tensor * gradient(w))
            along = (tangent * (tensor * normal)) * w + current
            rim = ng.dx(name, element_boundary=True, bonus_intorder=settings.extra_quadrature)
            stiffness += -along.Compile() * u * (tangent * ng.grad(v)) * rim
        elif alpha is not None and "diffusivity" in part:
            carried.append(noise_velocity(entries, alpha))
        if "potential" in medium:
            carried.append(w * (tensor * gradient(field(medium["potential"]))))
        if "drift" in medium:
            carried.append(-w * ng.CF(tuple(map(field, medium["drift"]))))
        dx = ng.dx(name, bonus_intorder=settings.extra_quadrature * bool(carried))
        flux = sum((term * u for term in carried), w * (tensor * ng.grad(u)))
        stiffness += (flux * ng.grad(v)).Compile() * dx
        mass += w.Compile() * u * v * dx
    return stiffness, mass


def as_matrix(form):
    values, columns, starts = map(np.array, form.Assemble().mat.CSR())
    return sparse.csr_array((values, columns, starts), shape=(form.space.ndof,) * 2)


def as_vector(integral):
    return ng.LinearForm(integral).Assemble().vec.FV().NumPy().copy()


def factorised(matrix):
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01}
    return splu(matrix.tocsc(), options={"SymmetricMode": True}, **options).solve


def evolved(stiffness, mass, load, times, count):
    """u at each time. The space starts after one implicit step, which smooths the source."""
    shifted, projection = factorised(stiffness + SHIFT * mass), np.zeros((count + 1, count))
    basis, duals, vector = *np.zeros((2, count + 1, len(load))), shifted(load)
    first_norm = np.sqrt(vector @ (mass @ vector))
    basis[0], duals[0] = vector / first_norm, mass @ vector / first_norm
    for k in range(1, count + 1):
        vector = shifted(duals[k - 1])
        for _ in range(2):
            overlaps = duals[:k] @ vector
            vector -= overlaps @ basis[:k]
            projection[:k, k - 1] += overlaps
        dual = mass @ vector
        projection[k, k - 1] = norm = np.sqrt(vector @ dual)
        basis[k], duals[k] = vector / norm, dual / norm
    inverse_rates, shapes = linalg.eig(projection[:-1])
    rates = 1 / inverse_rates - SHIFT
    amplitudes = linalg.solve(shapes, first_norm * np.eye(count)[0]) / inverse_rates
    lasting = rates.real > 0
    weights = amplitudes[lasting] * np.exp(-np.outer(times, rates[lasting]))
    return (weights @ shapes[:, lasting].T).real @ basis[:-1]


class Problem:
    def __init__(self, tables, settings):
        self._tables, self._settings, regions = tables, settings, regions_of(tables)
        self._mesh = meshed(regions, settings)
        kinds = {name: region.get("boundary", "reflecting") for name, region in regions.items()}
        kinds = {"bottom": tables.get("box", {}).get("bottom", "absorbing")} | kinds
        self._sinks = {name: kind for name, kind in kinds.items() if kind != "reflecting"}
        absorbing = "|".join(name for name, kind in kinds.items() if kind == "absorbing")
        self._space = ng.Periodic(ng.H1(self._mesh, order=settings.degree, dirichlet=absorbing))
        (u, v), (stiffness, mass) = self._space.TnT(), forms(self._space, tables, regions, settings)
        for name, kind in self._sinks.items():
            if kind != "absorbing":
                stiffness += kind * u * v * ng.ds(name)
        self._stiffness, self._mass = as_matrix(stiffness), as_matrix(mass)
        self._free = np.flatnonzero(list(self._space.FreeDofs()))

    def solution(self):
        """An entry of ``general.json``, without its case and its uncertainty."""
        free, times = self._free, self._tables["output"]["times"]
        stiffness, mass = self._stiffness[free][:, free], self._mass[free][:, free]
        load, steady = as_vector(self._space.TestFunction() * ng.ds("top")), factorised(stiffness)
        states = evolved(stiffness, mass, load[free], times, self._settings.vectors)
        # What has left by each time is the whole future of these loads; the last is for the mean.
        weighted = self._mass[:, free] @ np.vstack([states, steady(load[free])]).T
        loads = np.column_stack([load[:, None] - weighted[:, :-1], weighted[:, -1]])
        lingering = np.zeros_like(loads)
        lingering[free] = steady(loads[free])
        fluxes = {name: self._flux(name, loads, lingering) for name in self._sinks}
        taken = {name: self._indicator(name) @ flux for name, flux in fluxes.items()}
        return {
            "arrival": self._arrival(fluxes["bottom"][:, :-1]),
            "absorbed_by_wall": {name: values[:-1] for name, values in taken.items()},
            "mean_arrival_time": sum(values[-1] for values in taken.values()),
        }

    def _mass_on(self, sink):
        u, v = self._space.TnT()
        return as_matrix(ng.BilinearForm(u * v * ng.ds(sink), check_unused=False))

    def _flux(self, sink, loads, lingering):
        """∫ J·n v over a sink. A residual gives it to twice the order of a gradient."""
        if (kind := self._sinks[sink]) == "absorbing":
            return loads - self._stiffness @ lingering
        return kind * self._mass_on(sink) @ lingering

    def _indicator(self, sink):
        one = ng.GridFunction(self._space)
        one.Set(1, definedon=self._mesh.Boundaries(sink))
        return one.vec.FV().NumPy().copy()

    def _arrival(self, fluxes):
        bins, density = self._tables["output"]["bins"], ng.GridFunction(self._space)
        nodes, weights = np.polynomial.legendre.leggauss(30)
        x = ((np.arange(bins)[:, None] + 0.5 + nodes / 2) / bins - 0.5).ravel()
        points, mass = self._mesh(x, np.full_like(x, -0.5)), self._mass_on("bottom")
        on_wall, profiles = np.flatnonzero(mass.diagonal()), []
        for values in factorised(mass[on_wall][:, on_wall])(fluxes[on_wall]).T:
            density.vec.FV().NumPy()[on_wall] = values
            profiles.append(density(points).reshape(bins, -1) @ weights / 2)
        return np.array(profiles)


def solve(tables, settings):
    return Problem(tables, settings).solution()
