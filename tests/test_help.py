"""``help`` explains each argument of every public name, and has an example that runs."""

import copy
import doctest
import inspect
import pickle
import re
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from matplotlib import pyplot

import fpcloak as fp

# Methods of public classes that serve the solvers, and are no part of the interface.
INTERNAL = {
    *("check_scheme", "check_source", "check_walls", "has", "with_mesh_defaults"),
    *("reactivity", "to_case", "to_scaled", "to_table", "with_bounds", "with_walls", "wall_in"),
    *("radii", "volume_factor"),
    *("blocks", "core_vertices", "has_hole", "pace", "power", "shells", "geometry"),
    *("table", "meaning_of", "with_warnings", "without_arrays"),
}
# Users read these and do not build them, so their fields are explained as attributes.
ANSWERS = {
    *("Result", "FemSolution", "ParticleSolution", "FreeSolution", "Passage", "Agreement"),
    *("Quality", "Transport", "FemTransport", "ParticleTransport", "TransportAgreement"),
    *("Fit", "FitTest", "Optimum", "Sensitivity", "Sweep", "Permeation"),
}
NAMES = {name: getattr(fp, name) for name in fp.__all__ if name != "__version__"}
METHODS = {
    f"{owner}.{name}": method
    for owner, kind in NAMES.items()
    if is_dataclass(kind)
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_") and name not in INTERNAL
}
PUBLIC = NAMES | METHODS
# An inherited method is run once.
EXAMPLES = {each: name for name, each in PUBLIC.items() if ">>>" in (each.__doc__ or "")}


def section(documented, title):
    """Return the text under a NumPy-style heading, up to the next one."""
    parts = re.split(
        r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(documented.__doc__ or ""), flags=re.M
    )
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def explained(documented, title):
    """Return the names that head an entry of that section and have a description below them."""
    heads = re.findall(r"^(\S[^:\n]*).*\n    \S", section(documented, title), flags=re.M)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def test_a_name_counts_as_explained_only_with_a_description_in_its_section():
    def function():
        """Mention ``first``.

        Parameters
        ----------
        bare
        low, high : float
            The ends.

        Returns
        -------
        other
            A number.
        """

    assert explained(function, "Parameters") == {"low", "high"}


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - ANSWERS))
def test_the_arguments_that_are_explained_are_those_that_exist(name):
    documented = PUBLIC[name]
    is_error = inspect.isclass(documented) and issubclass(documented, Exception)
    arguments = set() if is_error else set(inspect.signature(documented).parameters) - {"self"}
    assert documented.__doc__
    assert explained(documented, "Parameters") == arguments


@pytest.mark.parametrize("name", sorted(ANSWERS))
def test_an_answer_explains_each_of_its_fields(name):
    kind = NAMES[name]
    held, attributes = {field.name for field in fields(kind)}, explained(kind, "Attributes")
    assert held <= attributes <= held | set(dir(kind))


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example(name):
    examples = section(PUBLIC[name], "Examples")
    if name in METHODS:  # the example of its class may show it
        owner, method = name.split(".")
        assert f".{method}(" in examples + section(NAMES[owner], "Examples")
    else:
        assert ">>>" in examples and (name in ANSWERS or name in examples)


@pytest.mark.parametrize("name", ["fpcloak", *EXAMPLES.values()])
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = PUBLIC.get(name, fp).__doc__
    example = doctest.DocTestParser().get_doctest(text, NAMES | {"fp": fp, "np": np}, name, None, 0)
    flags, report = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, []
    done = doctest.DocTestRunner(verbose=False, optionflags=flags).run(example, out=report.append)
    pyplot.close("all")
    assert done.attempted and not done.failed, "".join(report)


@pytest.mark.parametrize("name", [name for name, kind in NAMES.items() if is_dataclass(kind)])
def test_a_signature_shows_no_private_argument_or_sentinel(name):
    for shown in (NAMES[name], NAMES[name].__init__):
        for argument in inspect.signature(shown).parameters.values():
            assert not argument.name.startswith("_")
            assert argument.default is argument.empty or "<" not in repr(argument.default)


@pytest.mark.parametrize(
    "copied", [replace, copy.deepcopy, lambda case: pickle.loads(pickle.dumps(case))]
)
def test_a_copy_keeps_what_the_signature_hides(copied):
    case = fp.Case(box=fp.Box(bounds=[[0, 2], [1, 3]]), form="fick")
    same = copied(case)
    assert same == case and copied(case.box) == case.box
    assert same.is_stated("dynamics.form") and not same.is_stated("output.times")


def test_the_defaults_in_the_signature_of_a_case_can_be_passed():
    case = fp.Case(cloak=None, times=None)
    assert case == fp.Case()
    assert not case.is_stated("cloak.kind") and not replace(case, bins=5).is_stated("cloak.kind")
