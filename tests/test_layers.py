"""Imports run one way, whether they stand at the top of a file or inside a function."""

import ast
import re
from graphlib import TopologicalSorter

import pytest
from support import ROOT, launch

# A part may import only from the layers before its own.
LAYERS = [
    {"arrays", "errors", "version"},
    {"runtime"},
    {"inputs"},
    {"model"},
    {"fem", "particles"},
    {"comparison"},
    {"results"},
    {"report", "baselines"},
    {"design", "doctor", "search", "user_result"},
    {"user_trajectories"},
    {"api"},
    {"long_time", "path_sampling"},
    {"jump_check"},
    {"search_api"},
    {"sweeps", "validation"},
    {"cli"},
    {"__init__", "__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "fpcloak").rglob("*.py")
}


def imported_by(module):
    for node in ast.walk(ast.parse(SOURCES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in SOURCES else node.module for name in names)


def test_each_part_imports_only_from_the_layers_below():
    for module in SOURCES:
        for other in (name for name in imported_by(module) if name.startswith("fpcloak.")):
            here, there = module.split(".")[1], other.split(".")[1]
            assert here == there or LEVEL[there] < LEVEL[here], (module, other)


def test_no_files_import_each_other_in_a_circle():
    graph = {module: set(imported_by(module)) & SOURCES.keys() for module in SOURCES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_importing_the_package_loads_no_solver_library():
    heavy = "{'dolfinx', 'matplotlib', 'mpi4py', 'numba', 'vtkmodules'}"
    done = launch("-c", f"import sys, fpcloak; print(sorted({heavy} & sys.modules.keys()))")
    assert done.stdout.strip() == "[]", done.stderr


def importers_of(*prefixes):
    return {m for m in SOURCES if any(name.startswith(prefixes) for name in imported_by(m))}


def test_only_the_solver_chooses_between_radial_and_general_elements():
    branches = ("fpcloak.fem.radial", "fpcloak.fem.general")
    # Jumps always take a general mesh.
    inside = (*branches, "fpcloak.fem.propagator")
    outside = {m for m in importers_of(*branches) if not m.startswith(inside)}
    # A radial mesh, transport, and the nodes of a line.
    for_one_branch = ("fpcloak.api", "fpcloak.long_time", "fpcloak.fem.repeated.fixed_line")
    assert outside == {"fpcloak.fem.solver", *for_one_branch}


@pytest.mark.parametrize(
    ("pattern", "module"),
    [
        (r"\bcpp\b|_cpp_object", "dolfinx_internals"),
        (r"llvmlite|numba\.(core|extending)", "numba_internals"),
    ],
)
def test_a_library_s_internals_are_used_in_one_module(pattern, module):
    users = [name for name, path in SOURCES.items() if re.search(pattern, path.read_text())]
    assert users and all(module in name.split(".") for name in users)


def test_the_files_that_the_architecture_names_exist():
    named = re.findall(r"`([\w/]+\.(?:py|html))`", (ROOT / "docs/architecture.md").read_text())
    files = [path.as_posix() for top in ("fpcloak", "tests") for path in (ROOT / top).rglob("*")]
    missing = [name for name in named if not any(file.endswith(f"/{name}") for file in files)]
    assert len(named) > 30 and not missing


def test_no_two_classes_have_one_name():
    sources = (ROOT / "fpcloak").rglob("*.py")
    names = [
        n for path in sources for n in re.findall(r"^class ([A-Z]\w*)", path.read_text(), re.M)
    ]
    assert len(names) > 100 and not {name for name in names if names.count(name) > 1}
