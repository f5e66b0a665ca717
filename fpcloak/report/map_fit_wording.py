"""The table of a fit's free maps."""

import numpy as np

from fpcloak.model.answers.fitted_map import FittedMap
from fpcloak.report.contents import Section


def map_section(maps: dict[str, FittedMap], more: str) -> Section:
    """Return the section on some maps, whose note starts with ``more``."""
    names = ["", "values", "determined", "those range from", "their typical error"]
    columns = [[*names, "effective parameters", "roughness"]]
    columns += [[key, *_column(each)] for key, each in maps.items()]
    note = "Each value's error covers noise, smoothing, and features that the data cannot see."
    return Section("Fitted maps", [list(row) for row in zip(*columns, strict=True)], more + note)


def _column(fitted: FittedMap) -> list[str]:
    known, span, error = fitted.values[fitted.determined], "–", "–"
    if len(known):
        typical = np.median(fitted.error[fitted.determined])
        span = f"{known.min():.3g} to {known.max():.3g}"
        error = f"{100 * typical:.2g}%" if fitted.is_diffusivity else f"{typical:.2g} kT"
    source = "given" if fitted.is_roughness_given else "chosen on held-out data"
    return [
        " × ".join(map(str, fitted.values.shape)),
        f"{len(known)} of {np.isfinite(fitted.values).sum()}",
        span,
        error,
        f"{fitted.effective_parameters:.1f}",
        f"{fitted.roughness:.2g}, {source}",
    ]
