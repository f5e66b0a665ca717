"""Evaluate a general medium's coefficients and facet terms on its cells."""

from collections.abc import Iterator

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.fem import weak_form
from fpcloak.fem.discretisation.elements import facet_quadrature
from fpcloak.fem.discretisation.integrands import Integrands
from fpcloak.fem.discretisation.membrane_terms import MembraneTerms
from fpcloak.fem.discretisation.meshed_medium import EdgeTerms, FacetTerm, LocalScales, PulledBack
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.general.curved_cells import NONE, GeneralCells
from fpcloak.fem.general.jump_scales import FacetPoints, log_scales
from fpcloak.fem.general.landscape import Landscape, landscape_of
from fpcloak.fem.general.membrane_facets import membrane_terms
from fpcloak.fem.general.meshing.connectivity import facet_corners
from fpcloak.fem.general.meshing.feature_sizes import slowest_diffusivity
from fpcloak.fem.general.meshing.triangles import FACETS
from fpcloak.fem.meshes.simplices import facets_on_wall
from fpcloak.fem.radial.polar_cells import Cells
from fpcloak.fem.radial.pullback import current_at, pulled_back, weights_at
from fpcloak.fem.radial.radial_medium import MediumWithShells
from fpcloak.fem.radial.shell_coefficients import ShellCoefficients
from fpcloak.model.fields.tensors import adjugates, congruent, determinants
from fpcloak.model.general.jump_law import carries_current, current
from fpcloak.model.general.zones import Hole, Material
from fpcloak.model.scaled import ScaledCase


class MeshedGeneralMedium(MediumWithShells):
    """This gives the operators a general medium's coefficients, sinks and edges."""

    def __init__(
        self,
        scaled: ScaledCase,
        whole_potential: bool = False,
        cloak: ShellCoefficients | None = None,
        like: "MeshedGeneralMedium | None" = None,
    ) -> None:
        """Choose the weight w of a general medium, and find whether its operator is symmetric.

        With ``whole_potential`` the weight takes up all the potential, so that u is 1 at
        equilibrium. It is chosen as in a medium that is ``like`` this one, if that is given, so
        that w varies smoothly from one to the other.
        """
        super().__init__(scaled, cloak)
        weak_form.SUPPORT.require(scaled.case.terms)
        self.medium = medium = scaled.case.general
        acting = {name for material in medium.materials.values() for name in material.terms}
        self._losses = [name for name in weak_form.OF_LOSSES if name in acting]
        if medium.decays and self.trap.is_temporary:
            raise InputError(
                f"{scaled.case.terms[self._losses[0]]} cannot be computed in a core that holds "
                "particles for so long. Raise cloak.epsilon."
            )
        if scaled.dimension == 1:
            self.rounding = 2 * np.finfo(float).eps / np.diff(medium.junctions.x).min()
        landscape = like._landscape if like else landscape_of(medium, whole_potential)
        self._landscape: Landscape = landscape
        self.is_steep, self.has_barrier = landscape.is_steep, landscape.has_barrier
        self.weighs_whole_potential = not landscape.leaves_a_drift
        # The weight is a power of D/D0. Its median is made 1, so that u does not depend on D0.
        self._level: float = like._level if like else 0.0
        if not (like or self.cloak.medium.shells):
            self._level = scaled.median(_log_weight_of_tensor)
        pairs = medium.edges.sides[medium.edges.acts] if scaled.dimension == 2 else np.empty((0, 2))
        self._anisotropic = [
            (left, right)
            for left, right in np.unique(pairs, axis=0).tolist()
            if {left, right} <= medium.materials.keys()
            and carries_current(medium.materials[left], medium.materials[right])
        ]
        balanced = all(material.balanced for material in medium.materials.values())
        self.self_adjoint = balanced and not self._anisotropic and not landscape.leaves_a_drift

    @property
    def weight_unit(self) -> float:
        """Return the constant that turns the solver's weight into the true weight w.

        It has a meaning only if ``weighs_whole_potential`` is true.
        """
        return float(np.exp(self._level - self._landscape.lowest))

    def _by_zone(self, cells: GeneralCells) -> Iterator[tuple[Material, Counts]]:
        order = np.argsort(cells.zone, kind="stable")
        zones, starts = np.unique(cells.zone[order], return_index=True)
        for zone, chosen in zip(zones.tolist(), np.split(order, starts[1:]), strict=False):
            yield self.medium.materials[zone], chosen

    def _places(self, positions: Array) -> Array:
        half = self.scaled.half_sides
        return np.clip(positions.reshape(-1, len(half)) + self.scaled.centre, -half, half)

    def _weight(self, material: Material, places: Array) -> Array:
        log_weight = material.log_weight(places) + self._landscape.left_out(material, places)
        return np.exp(log_weight - self._level)

    def _velocity(self, material: Material, places: Array) -> Array:
        velocity = material.residual_velocity(places)
        if self._landscape.leaves_a_drift:
            velocity += self._landscape.left_drift(material, places)
        return velocity

    def pulled_back(self, cells: GeneralCells, points: Array) -> PulledBack:
        shape, dimension = (len(cells), len(points)), points.shape[1]
        conductivity, capacity = np.empty((*shape, dimension, dimension)), np.empty(shape)
        advection = None if self.self_adjoint else np.zeros((*shape, dimension))
        losses = {name: np.zeros(shape) for name in self._losses}
        for material, chosen in self._by_zone(cells):
            part, in_cells = cells[chosen], self._in_shells if material.radial else self._in_zone
            conductivity[chosen], capacity[chosen], carried = in_cells(material, part, points)
            if advection is not None:
                advection[chosen] = carried
            for name in material.terms.keys() & losses.keys():
                rates = material.values(name, self._places(part.positions(points)))
                rates = np.where(part.pocket[:, None] == NONE, rates.reshape(len(part), -1), 0.0)
                losses[name][chosen] = capacity[chosen] * rates
        return PulledBack(conductivity, capacity, advection, losses)

    def _in_zone(self, material: Material, cells: GeneralCells, points: Array) -> tuple[Array, ...]:
        """Return the pulled-back conductivity, capacity and advection of a material's cells."""
        offsets, jacobians = cells.mapped(points)
        places = self._places(cells.anchor[:, None] + offsets)
        adjugate, determinant = adjugates(jacobians), determinants(jacobians)
        weight = self._weight(material, places) * self.medium.box.volume_factor(places)
        weight = weight.reshape(determinant.shape)
        tensor = material.diffusivity(places).reshape(adjugate.shape)
        conductivity = congruent(adjugate, tensor)
        conductivity *= (weight / np.abs(determinant))[..., None, None]
        carried = np.zeros(1)
        if not material.balanced or self._landscape.leaves_a_drift:
            velocity = self._velocity(material, places).reshape(offsets.shape)
            carried = np.einsum(
                "cpij,cpj,cp->cpi", adjugate, velocity, weight * np.sign(determinant)
            )
        return conductivity, weight * np.abs(determinant), carried

    def _in_shells(
        self, material: Material, cells: GeneralCells, points: Array
    ) -> tuple[Array, ...]:
        """Return the pulled-back conductivity, capacity and advection in a radial cloak."""
        level = self._weight(material, np.zeros((1, 2)))[0]
        conductivity, capacity = (
            level * part for part in pulled_back(cells.radial, self.cloak, points)
        )
        frame = cells.radial.frame(points)
        velocity = material.velocity(self._places(cells.positions(points))).T.reshape(
            frame.direction.shape
        )
        outward = frame.direction * (velocity * frame.direction).sum(axis=0)
        unstretched = (
            outward / frame.radial_stretch + (velocity - outward) / frame.tangential_stretch
        )
        adjugate, determinant = frame.adjugate()
        carried = (adjugate * unstretched).sum(axis=1) * capacity / determinant
        return conductivity, capacity, np.moveaxis(carried, 0, -1)

    def weights(self, cells: GeneralCells, reference: Array) -> Array:
        positions = cells.positions(reference)
        weights = np.zeros((2, *positions.shape[:2]))
        for material, chosen in self._by_zone(cells):
            with np.errstate(all="ignore"):
                found = self._weight(material, self._places(positions[chosen]))
            weights[0, chosen] = found.reshape(len(chosen), -1)
            if material.radial:
                mine = reference[chosen] if reference.ndim == 3 else reference
                own, weights[1, chosen] = weights_at(cells.radial[chosen], self.cloak, mine)
                weights[0, chosen] *= own
        return weights

    def current(self, cells: GeneralCells, reference: Array, u: Array, slopes: Array) -> Array:
        found = np.empty(slopes.shape)
        for material, chosen in self._by_zone(cells):
            part, mine = cells[chosen], reference[chosen] if reference.ndim == 3 else reference
            found[chosen] = self._current_in(material, part, mine, u[chosen], slopes[chosen])
        return found

    def _current_in(
        self, material: Material, cells: GeneralCells, reference: Array, u: Array, slopes: Array
    ) -> Array:
        """Return J = −wD ∇u + c P in the cells of one material."""
        if material.radial:
            level = self._weight(material, np.zeros((1, 2)))[0]
            velocity = material.velocity(self._places(cells.positions(reference)))
            density = u * self.weights(cells, reference)[0]
            carried = velocity.reshape(slopes.shape) * density[..., None]
            return level * current_at(cells.radial, self.cloak, reference, slopes) + carried
        offsets, jacobians = cells.mapped(reference)
        places = self._places(cells.anchor[:, None] + offsets)
        gradient = np.einsum("cpka,cpk->cpa", adjugates(jacobians), slopes)
        gradient = (gradient / determinants(jacobians)[..., None]).reshape(places.shape)
        flux = -np.einsum("pij,pj->pi", material.diffusivity(places), gradient)
        if not material.balanced or self._landscape.leaves_a_drift:
            flux += self._velocity(material, places) * u.reshape(-1, 1)
        return (flux * self._weight(material, places)[:, None]).reshape(slopes.shape)

    def local_scales(self, cells: GeneralCells) -> LocalScales:
        times, layers, _ = super().local_scales(cells)
        for material, chosen in self._by_zone(cells):
            if material.radial:
                continue
            corners = cells.corners[chosen]
            # Just inside each corner, since a formula may be singular on an edge.
            places = self._places(corners + 1e-3 * (corners.mean(axis=1, keepdims=True) - corners))
            slowest = slowest_diffusivity(material, places)
            speed = np.linalg.norm(material.forced_drift(places), axis=1)
            decay = material.decay_rate(places)
            rates = np.array([slowest + speed + decay, speed / slowest + np.sqrt(decay / slowest)])
            emptying, steepness = rates.reshape(2, len(chosen), -1).max(axis=2)
            times[chosen] = 1 / emptying
            layers[chosen] = steepness * np.ptp(corners, axis=1).max(axis=1)
        on_edge, at_corner = ((each != NONE).any(axis=1) for each in (cells.beyond, cells.tip))
        return LocalScales(times, layers * on_edge, at_corner)

    def start_density(self, cells: GeneralCells, points: Array, capacity: Array) -> Array:
        density, chosen = np.zeros_like(capacity), np.isin(cells.zone, self.medium.start_zones)
        offsets, jacobians = cells[chosen].mapped(points)
        places = self._places(cells.anchor[chosen, None] + offsets)
        values = self.medium.start_density(places) * self.medium.box.volume_factor(places)
        density[chosen] = values.reshape(offsets.shape[:2]) * np.abs(determinants(jacobians))
        return density

    def facets_on(self, cells: GeneralCells, name: str) -> tuple[Counts, Counts]:
        if self.medium.box.walls.get(name) == "periodic":
            return facets_on_wall(self.scaled, name, cells.corners + self.scaled.centre)
        holes = [isinstance(zone, Hole) and zone.name == name for zone in self.medium.zones]
        cell, facet = np.nonzero(np.array([*holes, False])[cells.beyond])
        return cell, facet

    def absorbing_facets_on(self, cells: GeneralCells, name: str) -> tuple[Counts, Counts]:
        cell, facet = self.facets_on(cells, name)
        absorbs = self.medium.reactivities[cells.beyond[cell, facet]] == np.inf
        return cell[absorbs], facet[absorbs]

    def polar(self, cells: GeneralCells) -> Cells:
        return cells.radial

    def in_core(self, cells: GeneralCells) -> Flags:
        cores = [zone for zone, material in self.medium.materials.items() if material.in_core]
        return np.isin(cells.zone, cores) | cells.radial.within(self.cloak.medium.core_radius)

    def pockets(self, cells: GeneralCells) -> Counts:
        return cells.pocket

    def edge_terms(self, space: Space) -> EdgeTerms:
        terms: list[FacetTerm] = []
        for facet, corners in enumerate(facet_corners(self.scaled.dimension + 1)):
            reference, weights = facet_quadrature(corners, space.degree)
            terms += self._reactions(space, facet, reference, weights)
            terms += self._currents(space, facet, reference, weights) if self._anisotropic else []
        return EdgeTerms(terms, self._scales(space) if self._anisotropic else None)

    def membrane_terms(self, space: Space, scales: Array | None) -> MembraneTerms | None:
        if not self.medium.resistances.any():
            return None
        return membrane_terms(space, lambda *where: self.weights(*where)[0], scales)

    def curve_load(self, space: Space, name: str) -> Array:
        cells = space.domain.cells
        cell, opposite = self.facets_on(cells, name)
        integrals = np.zeros((len(cell), space.element.dim))
        for facet, corners in enumerate(facet_corners(self.scaled.dimension + 1)):
            if (mine := opposite == facet).any():
                reference, weights = facet_quadrature(corners, space.degree)
                areas = FacetPoints.of(cells[cell[mine]], facet, reference, self.scaled).areas
                integrals[mine] = (areas * weights) @ space.basis(reference)
        return space.accumulate(space.cell_dofs[cell], integrals)

    def _reactions(
        self, space: Space, facet: int, reference: Array, weights: Array
    ) -> Iterator[FacetTerm]:
        """Yield the term ∫ κ P v ds of each reactive hole or wall beyond this facet."""
        cells, table = space.domain.cells, space.element.tabulate(1, reference)
        for zone in np.unique(cells.beyond[:, facet]).tolist():
            hole = self.medium.zones[zone]
            if zone != NONE and isinstance(hole, Hole) and 0 < hole.reactivity < np.inf:
                chosen = np.flatnonzero(cells.beyond[:, facet] == zone)
                areas = FacetPoints.of(cells[chosen], facet, reference, self.scaled).areas
                exchange = hole.reactivity * weights * areas
                density = exchange * self.weights(cells[chosen], reference)[0]
                supply = self.scaled.case.scaled_concentration(hole.name) * exchange @ table[0]
                reaction = Integrands(self.scaled.dimension, [(weak_form.reaction, density)])
                yield FacetTerm(
                    chosen, reaction.integrals(table), hole.name, reference, density, supply
                )

    def _currents(
        self, space: Space, facet: int, reference: Array, weights: Array
    ) -> Iterator[FacetTerm]:
        """Yield the term −∫ j·∇v ds of the current along edges, in the cells on their right."""
        cells, table = space.domain.cells, space.element.tabulate(1, reference)
        on_right = np.flatnonzero((cells.edge[:, facet] != NONE) & (cells.side[:, facet] == 1))
        for left, right in self._anisotropic:
            chosen = on_right[
                (cells.zone[on_right] == right) & (cells.beyond[on_right, facet] == left)
            ]
            if not len(chosen):
                continue
            at = FacetPoints.of(cells[chosen], facet, reference, self.scaled)
            edge, here = (
                np.repeat(cells.edge[chosen, facet], len(reference)),
                at.positions.reshape(-1, 2),
            )
            edges, sides = (
                self.medium.edges,
                (self.medium.materials[right], self.medium.materials[left]),
            )
            there = here + edges.on_side(edge, 0, 0 * here) - edges.on_side(edge, 1, 0 * here)
            along = current(sides, (here, there), at.normals.reshape(-1, 2)).reshape(
                at.normals.shape
            )
            # j lies along the facet, so j·∇v ds is its size times the change of v along the facet.
            first, last = np.vstack([np.zeros(2), np.eye(2)])[FACETS[facet]]
            tangents = at.jacobians @ (last - first)
            size = (along * tangents).sum(axis=-1) / np.linalg.norm(tangents, axis=-1)
            density = weights * size * self.weights(cells[chosen], reference)[0]
            density *= self.medium.box.volume_factor(at.positions)
            terms = [(weak_form.interface_current, density[..., None] * (last - first))]
            yield FacetTerm(chosen, Integrands(2, terms).integrals(table))

    def _scales(self, space: Space) -> Array:
        """Return the factors [cell][function] from the shared unknowns to each cell's own u."""
        cells, element = space.domain.cells, space.element
        logs = np.zeros((len(cells), element.dim))
        logs[:, :3] = cells.corner_scales
        for facet, functions in enumerate(element.entity_dofs[1]):
            if functions:
                nodes = element.basix_element.points[functions]
                chosen, values = log_scales(cells, facet, nodes, self.scaled)
                logs[chosen[:, None], functions] = values
        return np.exp(logs)


def _log_weight_of_tensor(material: Material, points: Array) -> Array:
    return material.log_weight(points) + material.potential(points)
