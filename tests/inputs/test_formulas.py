import math

import numpy as np
import pytest

import fpcloak as fp
from fpcloak.inputs import formula
from fpcloak.inputs.formula import Formula
from fpcloak.model.fields.scalars import differences

POINTS = np.random.default_rng(0).uniform(0.1, 0.6, (20, 3))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("1 + 2*3^2", 19),
        ("2**-1", 0.5),
        ("1/2", 0.5),
        ("  2×π\n − ln(e)", 2 * math.pi - 1),
        ("max(1e-3, hypot(3, 4))", 5),
    ],
)
def test_arithmetic(text, value):
    assert Formula("D", text).constant == pytest.approx(value)


@pytest.mark.parametrize("name", [*formula._FUNCTIONS, *"+-*/^"])
def test_every_operation_has_its_derivative(name):
    operands = ["(x*y + z)", "(y - x + 0.5)"][: formula._OPERATIONS[name].nin]
    text = f"{name}({', '.join(operands)})" if name.isalnum() else name.join(operands)
    parsed = Formula("D", text)
    expected = differences(parsed, POINTS, 1e-6)
    np.testing.assert_allclose(parsed.gradient(POINTS), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "template",
    [f"{name}({{}})" for name, call in formula._FUNCTIONS.items() if call.nin == 1]
    + ["hypot({}, {})", "min({}, {})", "max({}, {})", "cos(3*atan2({}, {}))", "2^{}", "abs({})^{}"]
    + [f"{{}} {sign} {{}}" for sign in "+-*/"]
    + [f"{{}}^{power}" for power in (-3, -2, -1, -0.5, 1, 1.5, 2, 3)],
)
def test_every_operation_is_bounded_and_closely(template):
    parsed = Formula("D", template.format("(3*x*y + z)", "(y - x^2 + 0.5)"))
    random = np.random.default_rng(0)
    centres, halves = random.uniform(-1, 1, (2000, 3)), 10 ** random.uniform(-3, 0, (2000, 3))
    bounds = parsed.enclosure(centres, halves)
    for offsets in np.clip(random.uniform(-2, 2, (10, 2000, 3)), -1, 1):
        values = parsed(centres + offsets * halves)
        plane, slack = bounds.centre + (bounds.rises * offsets.T).sum(0), 1e-9 * (1 + abs(values))
        assert not (abs(values - plane) > bounds.remainder + slack).any()
        assert not (
            (values < bounds.range.low - slack) | (values > bounds.range.high + slack)
        ).any()
    defined = centres[np.isfinite(bounds.centre)]
    wide, small = (parsed.enclosure(defined, 0 * defined + h).remainder for h in (1e-3, 1e-4))
    assert np.median(wide / small) == pytest.approx(100, rel=0.1)


def test_powers_of_negative_numbers_and_the_tip_of_a_cone():
    points = np.array([[-2.0, 0.0], [0.0, 0.0]])
    assert Formula("D", "x^3 + y^2").gradient(points).tolist() == [[12, 0], [0, 0]]
    assert Formula("D", "hypot(x, y)").gradient(points).tolist() == [[-1, 0], [0, 0]]
    assert Formula("D", "y + sqrt(max(x, 0))").gradient(points)[0].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("text", "position", "advice"),
    [
        ("x^2 + y^2 + q", 13, "'q' is unknown"),
        ("  1 + sinn(x)", 7, "Did you mean 'sin'"),
        ("1 + 2 x", 7, r"every product with \*"),
        ("1 + (x*(y - 1)", 5, "brackets"),
        ("1 + (x > 0)", 8, r"use a \[\[region\]\]"),
        ("π^2 + x²", 8, "'²' is not allowed"),
        ("1 + atan2(x)", 5, "takes 2 arguments"),
        ("x + 1/0", 5, "is inf"),
        ("x + 9^9^9^9", 7, "is inf"),
        ("1 + z^2", 5, "'z' is unknown"),
        ("1,5*x", 1, "not arithmetic"),
        ("", 1, "cannot be read"),
    ],
)
def test_a_mistake_is_shown_with_its_position(text, position, advice):
    with pytest.raises(fp.InputError, match=advice) as error:
        fp.Case(medium=fp.Medium(potential=text))
    first, shown, caret = str(error.value).split("\n")
    assert first.startswith(f"medium.potential has a mistake at position {position}:")
    assert shown == "    " + text and caret.index("^") == 3 + position


@pytest.mark.parametrize(
    "text",
    ["print(1)", "exit()", "open('ran', 'w')", "x.real", "x if y else 1", "(x for x in y)", "1j"],
)
def test_python_is_not_run(text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(fp.InputError, match="mistake at position"):
        fp.Medium(diffusivity=text)
    assert not capsys.readouterr().out and not list(tmp_path.iterdir())


def test_limits():
    longest = Formula("D", "+".join(["x"] * 250))
    np.testing.assert_allclose(longest.gradient(POINTS)[:, 0], 250)
    for text in ("1" + " " * 4000, "+".join(["x"] * 1999), "-" * 3000 + "x"):
        with pytest.raises(fp.InputError, match="Use a map"):
            Formula("D", text)
    with pytest.raises(fp.InputError, match="mistake"):
        Formula("D", "(" * 1900 + "x" + ")" * 1900)
