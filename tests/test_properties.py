import json
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import imbalance, largest

import fpcloak as fp
from fpcloak.model.case_tables import KEYS, LISTS


@st.composite
def cases(draw):
    """A function from units of length and diffusivity to one valid case in those units."""
    outer = draw(st.floats(0.1, 0.4))
    inner = outer * draw(st.floats(0.2, 0.97))
    epsilon = inner * draw(st.sampled_from([0, 0.01, 0.5]))
    shift = (0.49 - outer) * np.array([draw(st.floats(-1, 1)) for _ in range(2)])
    kind = draw(st.sampled_from([fp.NonlinearCloak, fp.LinearCloak]))
    form = draw(st.floats(0, 1) | st.sampled_from(["fick", "transformed"]))
    side = draw(st.sampled_from(["periodic", "reflecting", "absorbing"]))
    source = fp.Source(draw(st.sampled_from(["line", "uniform"])))
    times = np.array(draw(st.lists(st.floats(0.003, 5), min_size=2, max_size=4)))

    def build(length, diffusivity):
        return fp.Case(
            box=fp.Box(length, diffusivity, left=side, right=side),
            source=source,
            cloak=kind(inner * length, outer * length, epsilon * length, centre=shift * length),
            form=form,
            times=np.unique(times.round(3)) * length**2 / diffusivity,
            fem=fp.FemSettings(small_fractions=False),
        )

    return build


@pytest.mark.slow
@settings(max_examples=20)
@given(cases(), st.floats(-6, 3), st.floats(-13, 3))
def test_mass_is_conserved_arrivals_accumulate_and_units_do_not_matter(build, log_length, log_d):
    fem = fp.solve(build(1, 1)).fem
    assert imbalance(fem) < 1e-9
    assert np.diff(fem.arrival, axis=0, prepend=0).min() > -1e-4
    assert largest(fp.solve(build(10**log_length, 10**log_d)).fem.arrival - fem.arrival) < 1e-4


scalars = st.floats() | st.integers() | st.booleans() | st.text(max_size=5)
values = scalars | st.lists(scalars | st.lists(scalars, max_size=3), max_size=3) | st.just({})
ALL_KEYS = [f"{table}.{key}" for table, names in KEYS.items() for key in names]
kinds = st.sampled_from(["nonlinear", "layered", "table", "obstacle", "none"])


def is_accepted(changes):
    """Only the first reading may refuse. What it accepts must come back whole from storage."""
    try:
        case = fp.Case().updated(changes)
    except fp.InputError:
        return False
    tables = case.to_dict()
    assert fp.Case.from_dict(json.loads(json.dumps(tables))).to_dict() == tables, changes
    return True


@settings(max_examples=600)
@given(kinds, st.dictionaries(st.sampled_from(ALL_KEYS), values, min_size=1, max_size=2))
def test_any_value_is_accepted_whole_or_refused_cleanly(kind, changes):
    is_accepted({"cloak.kind": kind} | changes)


def test_plausible_values_are_accepted_whole():
    """Nearly all random values are refused, so these make sure that the round trip is tried."""
    plausible = [0.02, 0.3, 2, 5000, False, [0.02, 0.05], "reflecting", "uniform", "1 + x^2"]
    taken = set()
    for key, value in product(ALL_KEYS, plausible):
        kind = "layered" if key.startswith("cloak") else "none"
        if is_accepted({"cloak.kind": kind, key: value}):
            taken.add(key)
    assert {key.partition(".")[0] for key in taken} >= set(KEYS) - {*LISTS, "parameters", "probes"}
    assert len(taken) >= 30
