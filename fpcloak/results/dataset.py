"""A result as an xarray ``Dataset``. NaN marks what a method does not give."""

import json
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InstallationError
from fpcloak.inputs.formula import AXES
from fpcloak.model.answers.passage import Passage
from fpcloak.model.answers.permeation import Permeation
from fpcloak.results.outcome import Outcome, absorbed_stderr, in_state_stderr

if TYPE_CHECKING:
    from xarray import Dataset

# A name → its dimensions and its values.
type Variables = dict[str, tuple[Any, Any]]


def load_xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        raise InstallationError(
            f"to_xarray() needs xarray, which does not load: {error}. Run 'pip install xarray'."
        ) from error
    return xarray


def dataset_of(result: Outcome) -> "Dataset":
    variables = _at_output_times(result) | _passages(result) | _curves(result) | _field(result)
    variables |= _signals(result) | _states(result)
    attributes: dict[str, Any] = {
        "verdict": result.verdict or "none",
        "warnings": "\n".join(result.warnings),
        "case": json.dumps(result.case.to_dict()),
        "provenance": json.dumps(result.provenance),
    }
    if result.fem:
        attributes["error_estimate"] = result.fem.error_estimate
        if result.fem.field and result.fem.field.current_time is not None:
            attributes["current_time"] = result.fem.field.current_time
    attributes |= {f"parameter_{k}": value for k, value in result.case.parameter_values.items()}
    dataset = load_xarray().Dataset(variables, _coordinates(result), attributes)
    return dataset.set_coords([name for name in variables if name.startswith("point_")])


def _coordinates(result: Outcome) -> dict[str, Any]:
    # Not "method", which xarray's sel() keeps for itself.
    coordinates = {
        "solution": list(result.solutions),
        "sink": np.array(result.case.sinks, dtype=str),
        "time": list(result.times),
    }
    if result.probes:
        coordinates["probe"] = np.array(result.probes, dtype=str)
    if result.states:
        coordinates["state"] = np.array(result.states, dtype=str)
    box = result.case.box
    if result.fem and result.fem.field and result.fem.field.current is not None:
        coordinates["axis"] = list(AXES[: box.dimension])
    if box.dimension > 1:
        coordinates["x"] = result.bin_centres
    if box.dimension == 3:
        shares = (np.arange(result.case.bins) + 0.5) / result.case.bins - 0.5
        coordinates["z"] = box.middle[2] + shares * box.sides[2]
    return coordinates


def _by_sink(result: Outcome, series: dict[str, Array], length: int) -> Array:
    return _stacked(result.case.sinks, series, length)


def _stacked(names: tuple[str, ...], series: dict[str, Array], length: int) -> Array:
    rows = [series.get(name, np.full(length, np.nan)) for name in names]
    return np.reshape(rows, (len(rows), length))


def _at_output_times(result: Outcome) -> Variables:
    solutions, stages = result.solutions.values(), len(result.times)

    def stacked(name: str) -> Array:
        return np.array([getattr(solution, name) for solution in solutions])

    def by_sink(name: str) -> Array:
        return np.array([_by_sink(result, getattr(s, name, {}), stages) for s in solutions])

    variables: Variables = {
        "arrival": (("solution", "time", "x"), stacked("arrival")),
        **{n: (("solution", "time"), stacked(n)) for n in ("absorbed", "trapped", "in_core")},
        "amount": ("solution", stacked("amount")),
        "absorbed_by_sink": (("solution", "sink", "time"), by_sink("absorbed_by_wall")),
        "rate_by_sink": (("solution", "sink", "time"), by_sink("rate_by_wall")),
    }
    if result.case.box.dimension == 3:
        variables["arrival_map"] = (("solution", "time", "x", "z"), stacked("arrival_map"))
    if particles := result.particles:
        errors = {sink: absorbed_stderr(result, sink) for sink in result.case.sinks}
        variables["arrival_stderr"] = (("time", "x"), particles.arrival_stderr)
        variables["absorbed_stderr"] = ("time", absorbed_stderr(result))
        variables["absorbed_by_sink_stderr"] = (("sink", "time"), _by_sink(result, errors, stages))
    if result.case.box.dimension == 1:  # there is no bottom wall
        variables = {name: each for name, each in variables.items() if "x" not in each[0]}
    return variables


def _passages(result: Outcome) -> Variables:
    """Return each sink's ``Passage`` as variables, or in a fed case its ``Permeation``."""
    held, kind = ("permeation", Permeation) if result.case.is_fed else ("passage", Passage)
    tables = [getattr(solution, held, {}) for solution in result.solutions.values()]

    def table(name: str) -> Array:
        rows = [[getattr(t.get(sink), name, None) for sink in result.case.sinks] for t in tables]
        return np.array(rows, dtype=float)

    return {field.name: (("solution", "sink"), table(field.name)) for field in fields(kind)}


def _curves(result: Outcome) -> Variables:
    """Return the arrival curves as variables. Each method has its own times."""
    variables: Variables = {}
    for method, solution in result.methods.items():
        if curves := solution.curves:
            time = f"{method}_time"
            variables[time] = (time, curves.times.copy())
            named = {name: getattr(curves, name) for name in ("absorbed", "rate", "rate_stderr")}
            named["absorbed_stderr"] = getattr(solution, "curve_stderr", None) or None
            for name, series in named.items():
                if series is not None:
                    values = _by_sink(result, series, len(curves.times))
                    variables[f"{method}_{name}"] = (("sink", time), values)
    return variables


def _signals(result: Outcome) -> Variables:
    """Return the probes' signals at the output times, and their curves, as variables."""
    if not (probes := result.probes):
        return {}
    fem, particles, stages = result.fem, result.particles, len(result.times)
    signals = [
        _stacked(probes, getattr(s, "signals", {}), stages) for s in result.solutions.values()
    ]
    variables: Variables = {"signal": (("solution", "probe", "time"), signals)}
    if fem:
        variables["signal_error"] = ("probe", [fem.signal_error.get(p, np.nan) for p in probes])
    if particles:
        errors = _stacked(probes, particles.signal_stderr, stages)
        variables["signal_stderr"] = (("probe", "time"), errors)
    for method, solution in result.methods.items():
        if curves := solution.signal_curves:
            time, length = f"{method}_signal_time", len(curves.times)
            variables[time] = (time, curves.times.copy())
            series = {"signal": curves.absorbed}
            if solution is particles:
                series["signal_stderr"] = particles.signal_curve_stderr
            for name, each in series.items():
                variables[f"{method}_{name}"] = (("probe", time), _stacked(probes, each, length))
    return variables


def _states(result: Outcome) -> Variables:
    """Return the amount in each state at the output times, and the elements' curves of it."""
    if not (states := result.states):
        return {}
    count, solutions = len(result.times), result.solutions.values()
    amounts = [_stacked(states, getattr(each, "in_state", {}), count) for each in solutions]
    variables: Variables = {"in_state": (("solution", "state", "time"), amounts)}
    if result.particles:
        errors = [in_state_stderr(result, state) for state in states]
        variables["in_state_stderr"] = (("state", "time"), errors)
    if curves := result.fem and result.fem.state_curves:
        variables["fem_state_time"] = ("fem_state_time", curves.times.copy())
        values = _stacked(states, curves.absorbed, len(curves.times))
        variables["fem_in_state"] = (("state", "fem_state_time"), values)
    return variables


def _field(result: Outcome) -> Variables:
    if not (result.fem and (field := result.fem.field)):
        return {}
    axes = zip("xyz", field.points.T.copy(), strict=False)
    variables: Variables = {f"point_{axis}": ("point", values) for axis, values in axes}
    variables["density"] = (("time", "point"), field.density.copy())
    if field.state_density is not None:
        variables["state_density"] = (("state", "time", "point"), field.state_density.copy())
    if (moved := getattr(field, "points_by_time", None)) is not None:
        variables["point_x"] = (("time", "point"), moved[..., 0].copy())
    if field.current is not None:
        variables["current"] = (("point", "axis"), field.current.copy())
    return variables | {name: ("point", values.copy()) for name, values in field.timeless.items()}
