"""This module optimises cloaks of isotropic materials round a sealed core, and tests them."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np

from fpcloak.user_result import Result
from fpcloak.validation.evidence import Measured
from fpcloak.validation.open_questions import ALONG, POINT, SETTINGS, Table
from fpcloak.validation.runner import Changes, Runner
from fpcloak.validation.solver_checks import Check, agreement_check

TIMES = [0.1, 0.2, 0.5, 2.0]
LIMITS = {"diffusivity": (0.1, 10.0), "potential": (-3.0, 3.0)}
FORMS = {"fick": "Fick", "ito": "Itô"}
MATERIAL_ERROR = 0.05
_HELD_OUT: dict[str, Changes] = {
    "other times": {"output.times": [0.05, 0.14, 0.3, 1.0, 4.0]},
    POINT: SETTINGS[POINT],
    ALONG: SETTINGS[ALONG],
}
DESIGNED, TURNED, NO_POTENTIAL, NO_WALL = "as designed", "turned", "no potential", "no wall"
INEXACT = f"{MATERIAL_ERROR:.0%} errors"
COLUMNS = (DESIGNED, *_HELD_OUT, TURNED, INEXACT, NO_POTENTIAL, NO_WALL)


def _disc(name: str, radius: float, **keys: Any) -> dict[str, Any]:
    return {"shape": "disc", "name": name, "centre": [0, 0], "radius": radius} | keys


_DISC = _disc("core", 0.25, boundary="reflecting")
_DIAMOND = {
    "shape": "polygon",
    "name": "core",
    "vertices": [[0.2, 0.0], [0.0, 0.2], [-0.2, 0.0], [0.0, -0.2]],
    "boundary": "reflecting",
}
_BASELINES: dict[str, Changes] = {
    "bare disc": {"region": [_DISC]},
    "the paper's cloak": {"cloak.kind": "nonlinear"},
    "bare diamond": {"region": [_DIAMOND]},
}


@dataclass(frozen=True)
class BuildableCloaks:
    """The mismatches, materials and verdicts of the cloaks that can be built."""

    mismatches: dict[str, dict[str, Measured]]  # design → column
    materials: dict[str, dict[str, list[float]]]  # design → key → its lowest and highest value
    verdicts: dict[str, str]  # design → by particles

    def tables(self) -> list[Table]:
        costs = [["Mismatch", *COLUMNS, "Particles"]]
        for name, found in self.mismatches.items():
            cells = (f"{found[column].value:.2g}" if column in found else "" for column in COLUMNS)
            costs.append([name, *cells, self.verdicts.get(name, "")])
        materials = [["Design", "Key", "Values"]]
        for name, ranges in self.materials.items():
            for key, ends in ranges.items():
                values = " to ".join(f"{end:.3g}" for end in dict.fromkeys(ends))
                materials.append([name, key, values])
        return [("What they cost", costs), ("Their materials", materials)]

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


class IsotropicDesigns:
    """The search for cloaks of isotropic materials, and the tests of those that it finds.

    Creating it runs the searches. That and every method are collective.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner, self._sizes = runner, runner.sizes.designs
        extent, shape = [-0.4, 0.4] * 2, (self._sizes.map_side,) * 2
        flat = {
            key: {"values": np.full(shape, value).tolist(), "extent": extent}
            for key, value in (("diffusivity", 1.0), ("potential", 0.0))
        }
        neutral = {
            "two shells": [
                _disc("outer", 0.35, diffusivity=1.0),
                _disc("inner", 0.3, diffusivity=1.0),
                _DISC,
            ],
            "graded diamond": [_disc("shell", 0.4, **flat), _DIAMOND],
        }
        self._starts: dict[str, Changes] = {
            f"{name}, {FORMS[form]}": {"region": regions, "dynamics.form": form}
            for name, regions in neutral.items()
            for form in self._sizes.built_forms
        }
        self._values = {
            name: self._searched(start, *LIMITS) for name, start in self._starts.items()
        }

    def _searched(self, start: Changes, *fields: str) -> dict[str, Any]:
        """Return the optimal values of these fields, in all regions but the core."""
        names = [region["name"] for region in start["region"][:-1]]
        free = {f"region.{name}.{field}": LIMITS[field] for name in names for field in fields}
        return self._runner.optimised(self._sized(start), free).values

    def _sized(self, changes: Changes) -> Changes:
        sized = {"output.times": TIMES, "fem.tolerance": self._sizes.fem_tolerance}
        return sized | {"particles.keep": 0, "particles.count": self._sizes.planar_count} | changes

    def _built(self, name: str, values: dict[str, Any] | None = None) -> Changes:
        """Return a design's changes to the case, with these values or its optimal ones."""
        changes = dict(self._starts[name])
        for key, value in (values or self._values[name]).items():
            changes |= {f"{key}.values": value.tolist()} if np.ndim(value) else {key: float(value)}
        return changes

    def _mismatch(self, design: Changes, setting: Changes | None = None) -> Measured:
        """Return the largest |Π − Π_free| of a design in a setting, by the elements."""
        own, empty = (
            self._runner.fem(self._sized(each | (setting or {})))
            for each in (design, {"cloak.kind": "none"})
        )
        return Measured(float(np.abs(own.arrival - empty.arrival).max()), own.error_estimate)

    def _in_each_setting(self, design: Changes) -> dict[str, Measured]:
        held_out = {column: self._mismatch(design, keys) for column, keys in _HELD_OUT.items()}
        return {DESIGNED: self._mismatch(design)} | held_out

    def _costs(self, name: str) -> dict[str, Measured]:
        """Return a design's mismatch as it is, in other settings, and built imperfectly."""
        values, design = self._values[name], self._built(name)
        turned = {
            key: np.rot90(value) if np.ndim(value) else value for key, value in values.items()
        }
        inexact = (
            {
                key: value * (1 + error)
                for (key, value), error in zip(values.items(), errors, strict=True)
            }
            for errors in product((-MATERIAL_ERROR, MATERIAL_ERROR), repeat=len(values))
        )
        worst = max((self._mismatch(self._built(name, each)) for each in inexact), key=_value)
        *shells, core = design["region"]
        open_core = {key: value for key, value in core.items() if key != "boundary"}
        of_diffusivity = self._searched(self._starts[name], "diffusivity")
        return self._in_each_setting(design) | {
            TURNED: self._mismatch(self._built(name, turned)),
            INEXACT: worst,
            NO_POTENTIAL: self._mismatch(self._built(name, of_diffusivity)),
            NO_WALL: self._mismatch(design | {"region": [*shells, open_core | {"diffusivity": 1}]}),
        }

    def compared(self) -> dict[str, Result]:
        """Return the result of ``compare`` for each optimised design, by its name."""
        return {
            name: self._runner.run("compare", self._sized(self._built(name)))
            for name in self._starts
        }

    def checks(self) -> Iterator[Check]:
        for name, result in self.compared().items():
            assert result.agreement
            yield agreement_check(f"The methods agree: {name}", result.agreement)

    def examine(self) -> BuildableCloaks:
        """Measure the optimised designs, and the bare cores and the paper's cloak beside them."""
        baselines = {name: self._in_each_setting(design) for name, design in _BASELINES.items()}
        return BuildableCloaks(
            baselines | {name: self._costs(name) for name in self._starts},
            {
                name: {key: [float(np.min(v)), float(np.max(v))] for key, v in values.items()}
                for name, values in self._values.items()
            },
            {name: str(result.verdict) for name, result in self.compared().items()},
        )


def _value(measured: Measured) -> float:
    return measured.value
