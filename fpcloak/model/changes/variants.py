"""Build a *variant*: the static case that holds for one state, in one stage and at one time."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.formula import TIME
from fpcloak.model.case_tables import updated_arguments, updated_tables
from fpcloak.model.changes.states_and_stages import DEFAULT, RESET, State
from fpcloak.model.cloaks.planar import PlanarCloak
from fpcloak.model.fields.coefficients import holder_at_time, with_parameters
from fpcloak.model.general.boundaries import holes_of
from fpcloak.model.general.parts import is_only_a_probe, region_key
from fpcloak.model.geometry.regions import Region
from fpcloak.model.keys import with_changes
from fpcloak.model.routes import has_image
from fpcloak.model.source import Source

# A ``Case``, whose module imports this one.
type AnyCase = Any

_STATIC = dict.fromkeys(["state", "stage", "dynamics.period", "source.state", RESET])
_OF_CONTENTS = {each.name for each in fields(Region)} - {"outside", "within"}
_ONLY_STATE = State("particles")


class Setting:
    """A setting is one state in one stage, where stage 0 is the case itself.

    It holds the ``changes`` to the case, the state's ``rates`` and its rate of ``reset``.
    """

    def __init__(self, case: AnyCase, state: int, stage: int) -> None:
        self._case, self._stage = case, stage
        of_stage = case.stages[stage - 1].changes if stage else {}
        of_states = {path: v for path, v in of_stage.items() if path.startswith("state.")}
        self.state = _changed_states(case, of_states)[state]
        given = {path: v for path, v in of_stage.items() if path not in of_states}
        self.changes = _with_defaults(given | dict(self.state.changes))
        self.reset = self.changes.pop(RESET, case.source.reset)
        self.rates = self.state.rates

    @property
    def tables(self) -> dict[str, Any]:
        """The tables of the variant with its formulas of t, and with its rates."""
        tables = updated_tables(vars(self._case), _STATIC | self.changes)
        rates = {f"state.{self.state.name}.rates.{to}": rate for to, rate in self.rates.items()}
        return tables | rates | {RESET: self.reset}

    def variant(self, time: float, is_surveyed: bool, amount_unit: float) -> AnyCase:
        """Return the static case at this time, with the unit of mass of the whole case."""
        case = self._case
        changes = _STATIC | {"source.kind": str(case.source.kind)} | self.changes
        if case.has_formulas_of_time:
            changes[f"parameters.{TIME}"] = time
        arguments = dict(updated_arguments(vars(case), changes))
        if arguments["box"].diffusivity != case.box.diffusivity:
            arguments = self._in_the_same_units(arguments)
        if case.voxels or has_image(arguments["box"], arguments["medium"], arguments["fem"]):
            arguments["fem"] = replace(case.fem, image_grid=bool(case.voxels))
        dimension = case.box.dimension
        arguments["medium"] = holder_at_time(arguments["medium"], time, dimension)
        arguments["regions"] = [holder_at_time(r, time, dimension) for r in arguments["regions"]]
        arguments |= {"_is_surveyed": is_surveyed, "_amount_unit": amount_unit}
        if time and arguments["box"].dimension == 1 and arguments["box"].size != case.box.size:
            # Bounds that collapse leave the output times far beyond what their own L allows.
            arguments["times"] = None
        variant = type(case)(**arguments)
        if fault := variant._source_fault:  # the source need only fit where particles start
            variant = type(case)(
                **arguments | {"source": Source("uniform", amount=case.source.amount)}
            )
            checks.settle(variant, _replaced_source=fault)
        return variant

    def _in_the_same_units(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments with their D0 as a field, since all variants share one unit."""
        box, medium = arguments["box"], arguments["medium"]
        if medium.diffusivity is not None or arguments["cloak"].kind not in ("none", "obstacle"):
            raise InputError(
                "box.diffusivity cannot change beside a cloak or a medium.diffusivity, for which "
                "it is the unit. Change medium.diffusivity or cloak.gain instead."
            )
        formulas = arguments["_formulas"].without(("box", "diffusivity"))
        return arguments | {
            "box": replace(box, diffusivity=self._case.box.diffusivity),
            "medium": replace(medium, diffusivity=box.diffusivity),
            "_formulas": formulas,
        }

    def where(self, time: float) -> str:
        """Return the words that tell a user which variant a message is about."""
        case = self._case
        places = [f"in the state '{self.state.name}'"] if case.states else []
        places += [f"in stage {self._stage}"] if self._stage else []
        places += [f"at t = {time:g}"] if case.is_driven else []
        return ", ".join(places)


def _with_defaults(changes: Mapping[str, Any]) -> dict[str, Any]:
    return {k: None if isinstance(v, str) and v == DEFAULT else v for k, v in changes.items()}


def _changed_states(case: AnyCase, changes: Mapping[str, Any]) -> list[State]:
    if not changes:
        return list(case.states) or [_ONLY_STATE]
    if path := next((path for path in changes if path.endswith((".name", ".immobile"))), None):
        raise InputError(f"A stage cannot change {path}. Switch to another state by a rate.")
    tables = with_changes({"state": [vars(each) for each in case.states]}, _with_defaults(changes))
    return [State(**table) for table in tables["state"]]


def check_same_outlines(case: AnyCase, variant: AnyCase, bounds_may_move: bool) -> None:
    """Refuse a variant that differs from the case in more than its fields and boundaries."""
    ours, theirs = _what_stays(case), _what_stays(variant)
    for key in ours:
        if ours[key] != theirs.get(key) and not (key == "box.bounds" and bounds_may_move):
            raise InputError(
                f"{key} differs from the case's own, and must not. Only fields, walls, "
                "reactivities, membranes, reservoirs and rates may change, and in 1D box.bounds by "
                "a formula of t. To switch a cloak off, set cloak.epsilon to cloak.inner_radius."
            )
    if not variant._replaced_source and _source_of(case) != _source_of(variant):
        raise InputError("The source differs from the case's own, and must not. Keep it the same.")


def _source_of(case: AnyCase) -> Source:
    density = with_parameters("source.density", case.source.density, case.parameter_values)
    return replace(case.source, density=density, reset=None, state=None)


def _what_stays(case: AnyCase) -> dict[str, Any]:
    """Return all that must be the same in every variant, by the words for it."""
    box, cloak = case.box, case.cloak
    stays = {
        "box.dimension": box.dimension,
        "box.bounds": box.bounds.tolist(),
        "box.symmetry": box.symmetry,
        "The pairs of periodic walls": box.periodic_axes,
        "The list of holes": [name for name, _ in holes_of(case.medium, case.regions)],
        "The list of names": case.probe_names,
        "The cloak's outline": cloak.outer_radius
        and (cloak.inner_radius, cloak.outer_radius, case.centre),
        "The hole of an obstacle or of a singular cloak": cloak.has_hole(box),
        "dynamics.mass": case.mass,
    }
    if isinstance(cloak, PlanarCloak):
        blocks = [block.shape.bounds for block in cloak.blocks(box)]
        stays["The outline of the cloak's blocks"] = np.round(blocks, 12).tolist()
    if case.voxels:
        stays["The image's grid"] = case.voxels.counts.tolist()
        stays["The place of the image's holes"] = case.voxels.holes_digest
    for index, region in enumerate(case.regions):
        outline = [getattr(region, f.name) for f in fields(region) if f.name not in _OF_CONTENTS]
        acts = not is_only_a_probe(region, case.source)
        stays[f"The outline of {region_key(index, region)}"] = region.shape, outline, acts
    for name, weight in case.probes.items():
        stays[f"probes.{name}"] = with_parameters(f"probes.{name}", weight, case.parameter_values)
    return stays
