"""A stored result opens even if its medium is refused now."""

import pytest

import fpcloak as fp


@pytest.mark.parametrize("name", ["summary.json", "transport.json"])
def test_a_result_opens_whose_formula_held_only_within_the_box(tmp_path, name):
    ring = fp.Box(dimension=1, left="periodic", right="periodic")
    case = fp.Case(box=ring, regions=[fp.Interval([0.25, 0.65], diffusivity="0.7 - x")])
    if name == "summary.json":
        result = fp.solve(case.updated({"medium.decay": 1.0}), tmp_path)
    else:
        result = fp.transport(case, tmp_path, method="solve")
    path = tmp_path / name
    path.write_text(path.read_text().replace("0.7 - x", "0.6 - x"))
    stored = fp.load(tmp_path)
    assert stored.fem.error_estimate == result.fem.error_estimate and "Finite" in str(stored)
    with pytest.raises(fp.InputError, match="must be finite and positive"):
        fp.solve(stored.case)
