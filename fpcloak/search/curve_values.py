"""Check a measured curve against its case, sort it into runs, and predict it."""

from collections.abc import Collection
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.baselines import by_elements
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.curve_data import ABSORBED, IN_STATE, RATE, SIGMA, SIGNAL, TIME, VALUE, Curve
from fpcloak.inputs.data_table import DataTable
from fpcloak.model.case import Case
from fpcloak.search.measurement import Measurement, Run
from fpcloak.search.observations import MAX_SOLVES, groups_of, unused_parameter

# Columns with these names are probably the noise, which the user would want to be used.
_LIKE_SIGMA = ("sd", "std", "stdev", "sem", "err", "error", "uncertainty")


class CurveValues(Measurement):
    """This is a curve for a fit whose case and delay depend on the ``acting`` parameters."""

    kind = "curve"

    def __init__(self, curve: Curve, case: Case, acting: Collection[str]) -> None:
        self._quantity, _, self._of = curve.of.partition(".")
        self._check_subject(curve.of, case)
        parameters = list(dict.fromkeys([*case.parameters, *acting]))
        table = curve.table(parameters)
        self.name, self.label = table.name, curve.of
        names = [name for name in parameters if name in table.numbers]
        is_kept = _checked_rows(table, names)
        columns = {name: values[is_kept] for name, values in table.numbers.items()}
        self.runs = _runs(columns, [name for name in names if name in acting], curve.sigma)
        if len(self.runs) > MAX_SOLVES:
            raise InputError(
                f"{table.name} has {len(self.runs):,} conditions, and each needs a solve. Round "
                f"{', '.join(self.runs[0].parameters)} to at most {MAX_SOLVES} combinations."
            )
        self.reading = self._reading(table, columns[TIME])
        self.warnings = [*table.warnings, *_of_left_out(table, is_kept, SIGMA in columns)]
        self.warnings += [unused_parameter(table, name) for name in names if name not in acting]

    def _check_subject(self, of: str, case: Case) -> None:
        known = [f"{quantity}.{sink}" for quantity in (RATE, ABSORBED) for sink in case.sinks]
        known += [RATE, ABSORBED] * bool(case.sinks)
        known += [f"{SIGNAL}.{probe}" for probe in case.probe_names]
        known += [f"{IN_STATE}.{state}" for state in case.state_names]
        if of not in known:
            lacking = {SIGNAL: "probe or named region", IN_STATE: "state"}.get(
                self._quantity, "sink"
            )
            advice = checks.suggestion(of, known) if known else "Add one."
            raise InputError(f"of = '{of}' names no {lacking} of this case. {advice}")

    def _reading(self, table: DataTable, times: Array) -> str:
        parts = [f"{len(times):,} values of {self.label}"]
        parts += [f"{len(self.runs)} conditions"] * (len(self.runs) > 1)
        parts.append(f"times {times.min():.4g} to {times.max():.4g}")
        read = (key if key == name else f"{name} as {key}" for key, name in table.headers.items())
        others = f", and not {len(table.unused)} more" * bool(table.unused)
        return f"Read {table.name}: {'; '.join(parts)}; columns {', '.join(read)}{others}."

    def mesh(self, case: Case, finer: int) -> Any:
        from fpcloak.fem.repeated.measured import curve_mesh

        return curve_mesh(case, finer)

    def predict(self, mesh: Any, case: Case, times: Array) -> Array:
        from fpcloak.fem.repeated.measured import curve_values

        return curve_values(mesh, case, self._quantity, self._of, times)[:, None]

    def by_ordinary_solve(self, case: Case, times: Array) -> tuple[Array, Array | float]:
        from mpi4py import MPI

        from fpcloak.fem.repeated.discretisation import until_the_output

        fem = by_elements(until_the_output(case), MPI.COMM_SELF, arrivals_only=True)
        if self._quantity == SIGNAL:
            return fem.signals[self._of][:, None], fem.signal_error[self._of]
        if self._quantity == IN_STATE:
            return fem.in_state[self._of][:, None], fem.error_estimate
        sink, column = self._of or None, times[:, None]
        if self._quantity == ABSORBED:
            return fem.absorbed_at(column, sink), fem.error_estimate
        return fem.rate_at(column, sink), 3 * fem.error_estimate / column


def _checked_rows(table: DataTable, parameters: list[str]) -> Any:
    """Return which rows have a value, after refusing those that lack something else."""
    values = table.numbers[VALUE]
    is_empty = np.isnan(values)
    if is_empty.all():
        raise InputError(f"{table.name} has no values in {table.headers[VALUE]}. A fit needs some.")
    table.require(VALUE, ~np.isinf(values), "a number, or leave it empty")
    for name in (TIME, *parameters):
        table.require(name, is_empty | np.isfinite(table.numbers[name]), "a number")
    if SIGMA in table.numbers:
        sigma = table.numbers[SIGMA]
        table.require(SIGMA, is_empty | (np.isfinite(sigma) & (sigma > 0)), "a number above 0")
    return ~is_empty


def _runs(columns: dict[str, Array], acting: list[str], sigma: Any) -> list[Run]:
    """Group the rows by their values of the ``acting`` parameters, and sort each group by time."""
    runs = []
    for rows in groups_of([columns[name] for name in acting], len(columns[TIME])):
        rows = rows[np.argsort(columns[TIME][rows], kind="stable")]
        parameters = {name: float(columns[name][rows[0]]) for name in acting}
        own = columns[SIGMA][rows, None] if SIGMA in columns else sigma
        runs.append(Run(parameters, columns[TIME][rows], columns[VALUE][rows, None], own))
    return runs


def _of_left_out(table: DataTable, is_kept: Any, has_sigma: bool) -> list[str]:
    """Return warnings of the rows without a value, and of a column that may be meant as sigma."""
    warnings = []
    if count := int((~is_kept).sum()):
        others = f", and so were {count - 1:,} more" * (count > 1)
        warnings.append(
            f"{table.row(int(is_kept.argmin()))} has no value. It was left out{others}."
        )
    for name in table.unused:
        if name.lower() in _LIKE_SIGMA and not has_sigma:
            warnings.append(
                f"The column '{name}' of {table.name} was not used. If it is the noise, write "
                f'sigma="{name}", or --column sigma={name}.'
            )
    return warnings
