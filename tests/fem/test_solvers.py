"""The iterative solver and the assembly of 3D, against a factorisation and the compiled forms."""

import json

import pytest
from mpi4py import MPI
from support import imbalance, largest, launch

import fpcloak as fp
from fpcloak.fem import solver
from fpcloak.fem.algebra import evolution, linear_solvers, solver_choice
from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.discretisation.assembly import dense_assembly
from fpcloak.fem.discretisation.elements import Forms, forms
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.model.scaled import ScaledCase
from fpcloak.runtime.gmsh_session import load_gmsh
from fpcloak.runtime.progress import progress_bar

BALL = {"shape": "ball", "centre": [0, 0, 0], "radius": 0.25}
TARGET = BALL | {"centre": [0.3, 0.3, 0.3], "radius": 0.1, "name": "target", "boundary": 3.0}
MEDIA = {
    "ito": {},
    "fick": {"dynamics": {"form": "fick"}},
    "heavy core": {"dynamics": {"form": 1.0}, "cloak": {"epsilon": 0.1}},
    "balls": {"region": [BALL | {"diffusivity": 1e-3}, TARGET]},
    "drift": {
        "medium": {"drift": ["4*cos(pi*y)", -1.0, 0]},
        "region": [BALL | {"diffusivity": 0.1}],
    },
    "sealed": {"region": [BALL | {"diffusivity": 0.1}], "box": {"bottom": "reflecting"}},
    "source in the cloak": {"source": {"kind": "point", "position": [0, 0.28, 0]}},
}


def solid(name, **fem):
    tables = MEDIA[name]
    box = tables.get("box", {}) | {"dimension": 3}
    return fp.Case.from_dict(tables | {"box": box, "fem": fem})


def meshed(case):
    load_gmsh()
    refinement = solver.refinement_for(ScaledCase.of(case), MPI.COMM_SELF)
    return refinement, MeshDomain.distribute(
        refinement._mesh(refinement.sizing), refinement.scaled, MPI.COMM_SELF
    )


def attempt(name, degree=3, **fem):
    coarse = {} if "region" in MEDIA[name] else {"mesh_size": 0.3}
    return solver._attempt(*meshed(solid(name, **coarse, **fem)), degree)


def difference(one, other):
    """The largest in Π, in any fraction, or relatively in a general medium's mean time."""
    a, b = one.solution, other.solution
    parts = [a.arrival - b.arrival, a.trapped - b.trapped, a.in_core - b.in_core]
    parts += [taken - b.absorbed_by_wall[sink] for sink, taken in a.absorbed_by_wall.items()]
    if a.mean_arrival_time and not one.fields.medium.scaled.case.is_radial:
        parts.append(a.ever_absorbed * (1 - b.mean_arrival_time / a.mean_arrival_time))
    return max(map(largest, parts))


def iterations(name, degree, mesh_size):
    """Of one steady solve from nothing, to full accuracy, and the unknowns."""
    refinement, domain = meshed(solid(name, mesh_size=mesh_size, solver="iterative"))
    operators = Operators(Space(domain, degree), refinement.medium)
    with operators.solver(0.0).closing() as steady:
        steady.solve(operators.capacities[0] * operators.free)
    return steady.iterations, operators.space.unknowns


@pytest.mark.slow
@pytest.mark.parametrize("name", MEDIA)
def test_iterations_equal_the_factorisation_within_what_they_add_to_the_estimate(name):
    iterative, direct = (attempt(name, solver=kind) for kind in ("iterative", "direct"))
    ours, theirs = iterative.fields.evolution, direct.fields.evolution
    added = ours.error - theirs.error
    assert difference(iterative, direct) < max(added, 1e-9) < 2e-5
    assert imbalance(iterative.solution) < 1e-9
    assert ours.moments == pytest.approx(theirs.moments, abs=1e-4 * largest(theirs.moments))
    assert ours.exit_times == pytest.approx(theirs.exit_times, rel=1e-5, abs=1e-6, nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heavy core", "balls", "sealed", "source in the cloak"])
def test_whole_solves_agree_with_the_factorisation(name):
    iterative, direct = (
        fp.solve(solid(name, degree=2, mesh_size=0.25, solver=kind)).fem
        for kind in ("iterative", "direct")
    )
    assert largest(iterative.arrival_map - direct.arrival_map) < 2e-5
    assert largest(iterative.in_core - direct.in_core) < 2e-5
    assert imbalance(iterative) < 1e-9


def test_a_tighter_tolerance_tightens_the_solves():
    both = (attempt("fick", 2, solver=kind, tolerance=1e-7) for kind in ("iterative", "direct"))
    assert difference(next(both), next(both)) < 1e-9


def test_slack_saves_iterations_and_loses_no_mass():
    refinement, domain = meshed(solid("fick"))
    operators, counts = Operators(Space(domain, 3), refinement.medium), []
    for allowed_error in (0.0, 1e-2):
        with resolvents(operators) as solvers:
            solvers.allowed_error = allowed_error
            outflow, _ = solvers.eventual_outflow(operators.load)
            counts.append(solvers._steady.iterations)
        assert operators.sinks.totals(outflow[:-1]).sum() == pytest.approx(1, abs=1e-10)
    assert 0 < counts[1] < counts[0] / 3


def test_the_steady_solve_after_a_shifted_one_is_almost_free():
    refinement, domain = meshed(solid("drift", solver="iterative"))
    operators = Operators(Space(domain, 3), refinement.medium)
    with resolvents(operators) as solvers:
        solvers.steady(operators.load)
        first = solvers._steady.iterations
        solvers.steady(operators.apply(operators.mass, solvers.early(operators.load)))
        assert solvers._steady.iterations - first < first / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ito", "fick", "drift"])
def test_iterations_do_not_grow_with_the_mesh(name):
    (coarse, few), (fine, many) = (iterations(name, 3, size) for size in (0.25, 0.13))
    assert many > 4 * few
    assert fine <= 1.25 * coarse <= 40


def test_the_degree_below_saves_iterations_and_changes_nothing(monkeypatch):
    counts, close = [], linear_solvers.Solver.close
    monkeypatch.setattr(
        linear_solvers.Solver, "close", lambda s: (counts.append(s.iterations), close(s))
    )
    refinement, domain = meshed(solid("fick", solver="iterative"))
    below = solver._attempt(refinement, domain, 2)
    alone, helped = (solver._attempt(refinement, domain, 3, before) for before in (None, below))
    assert sum(counts[4:]) < 0.9 * sum(counts[2:4])
    assert difference(alone, helped) < 1e-5


def test_the_transposed_solve_of_a_drift():
    refinement, domain = meshed(solid("drift", solver="iterative"))
    operators = Operators(Space(domain, 3), refinement.medium)
    source = operators.capacities[0] * operators.free
    with resolvents(operators) as solvers:
        forward = source @ solvers.steady(operators.load)
        assert solvers.backward(source) @ operators.load == pytest.approx(forward, rel=1e-9)


def test_auto_factorises_where_iterations_are_slow(monkeypatch):
    direct = attempt("ito", solver="direct")
    assert difference(attempt("ito"), direct) > 1e-10  # so it had iterated
    monkeypatch.setattr(solver_choice, "_PATIENCE", {3: 2})
    assert difference(attempt("ito"), direct) < 1e-11


def test_solves_that_are_too_loose_are_done_again(monkeypatch):
    monkeypatch.setattr(evolution, "_SHARE_OF_A_SOLVE", 10.0)
    assert difference(attempt("ito"), attempt("ito", solver="direct")) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"ksp_rtol": 1e-4}, {"ksp_type": "gmres"}, {"pc_type": "gamg"}, {"mat_mumps_icntl_7": 0}],
)
def test_petsc_options_in_3d(options):
    tuned = attempt("ito", petsc_options=options)
    assert difference(tuned, attempt("ito", solver="direct")) < 1e-8
    assert not tuned.fields.evolution.unused_options


def test_the_tables_give_the_matrices_of_the_compiled_forms():
    refinement, domain = meshed(fp.Case())
    space = Space(domain, 3)
    compiled = Operators(space, refinement.medium)
    assert isinstance(compiled.forms, Forms)
    ours = dense_assembly(
        space, compiled.forms, compiled.values, refinement.medium.edge_terms(space)
    )
    for matrix, expected in zip(ours, (compiled.stiffness, compiled.mass), strict=True):
        assert (matrix - expected).norm() < 1e-13 * expected.norm()


ON_RANKS = """
import json, sys
import fpcloak as fp
from fpcloak.fem import solver
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.model.scaled import ScaledCase
from mpi4py import MPI
solver.load_gmsh()
found, comm = [], MPI.COMM_WORLD
for tables in json.loads(sys.argv[1]):
    refinement = solver.refinement_for(ScaledCase.of(fp.Case.from_dict(tables)), comm)
    domain, degree = next(refinement.levels(3))
    operators = Operators(Space(domain, degree), refinement.medium)
    with resolvents(operators) as solvers:
        outflow, _ = solvers.eventual_outflow(operators.load)
        mean_time = domain.total(solvers.backward(operators.capacities[0]) @ operators.load)
    arrival = operators.sinks.arrival(outflow[None, :-1])
    found.append([solvers._steady.iterations, [float(mean_time), *arrival.ravel().tolist()]])
if fp.is_root():
    print(json.dumps(found))
"""


@pytest.mark.slow
def test_ranks_agree_and_take_as_many_iterations():
    cases = [solid(name, solver="iterative").to_dict() for name in ("fick", "drift")]
    runs = [launch("-c", ON_RANKS, json.dumps(cases), ranks=ranks) for ranks in (1, 2, 3)]
    assert not any(done.returncode for done in runs), [done.stderr for done in runs]
    serial, *others = (json.loads(done.stdout) for done in runs)
    for parallel in others:
        for (count, values), (expected_count, expected) in zip(parallel, serial, strict=True):
            assert values == pytest.approx(expected, abs=1e-8)
            assert count < 1.25 * expected_count


@pytest.mark.slow
def test_two_ranks_agree_when_the_solves_have_slack():
    script = (
        "import fpcloak as fp, json, sys\n"
        "fem = fp.solve(fp.Case.from_dict(json.loads(sys.argv[1]))).fem\n"
        "if fp.is_root(): print(json.dumps(fem.arrival_map.tolist()))"
    )
    sphere = solid("fick", degree=2, mesh_size=0.3, solver="iterative")
    done = launch("-c", script, json.dumps(sphere.to_dict()), ranks=2)
    assert done.returncode == 0, done.stderr
    assert largest(fp.solve(sphere).fem.arrival_map - json.loads(done.stdout)) < 1e-5


def test_the_display_says_when_a_form_compiles(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("fpcloak.fem.discretisation.elements.cache_directory", lambda _: tmp_path)
    for expected in (True, False):
        with progress_bar("elements", True):
            forms.__wrapped__(2, 1)
        assert ("compiling" in capsys.readouterr().err) == expected


def test_iterations_give_way_to_a_factorisation_across_a_great_contrast():
    regions = [
        fp.Rectangle([0, -0.2], [1, 0.1], diffusivity=1e-6),
        fp.Disc([0, 0.2], 0.15, diffusivity=1e5),
    ]
    fem = fp.solve(
        fp.Case(form="fick", regions=regions, fem=fp.FemSettings(solver="iterative"))
    ).fem
    (warning,) = fem.warnings
    assert "factorised instead" in warning
    # All that lies above the middle of the slab drains through its resistance.
    assert fem.mean_arrival_time == pytest.approx(0.7 * 0.1 / 1e-6, rel=1e-4)


def test_iterations_that_stall_give_way_and_say_so(monkeypatch):
    iterative = fp.Case(fem=fp.FemSettings(solver="iterative"))
    assert not fp.solve(iterative).warnings
    monkeypatch.setattr(solver_choice, "_PATIENCE", {2: 2})
    fem = fp.solve(iterative).fem
    assert "factorised instead" in fem.warnings[0]
    assert largest(fem.arrival - fp.solve().fem.arrival) < 1e-10
