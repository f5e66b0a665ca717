"""Thread pools, process pools, copies, and a gmsh session of the user's own."""

import copy
import pickle

import numpy as np
import pytest
from support import case, launch

import fpcloak as fp
from fpcloak.runtime.gmsh_session import load_gmsh

POOLS = """
import concurrent.futures, multiprocessing, fpcloak as fp
cases = [fp.Case().updated({"cloak.epsilon": e}) for e in (0.05, 0.1, 0.15, 0.2)]
for pool in (multiprocessing.Pool, concurrent.futures.ThreadPoolExecutor, multiprocessing.Pool):
    with pool(2) as workers:
        print(*(result.fem.absorbed[2] for result in workers.map(fp.solve, cases)))
"""


@pytest.mark.slow
def test_pools_of_threads_and_of_processes():
    done = launch("-c", POOLS)
    assert done.returncode == 0, done.stderr
    found = np.array(done.stdout.split(), dtype=float).reshape(3, 4)
    np.testing.assert_allclose(found, [[0.588142, 0.591844, 0.600782, 0.618123]] * 3, atol=1e-6)


def test_a_copied_or_pickled_result_still_evaluates():
    result = fp.solve()
    for twin in (copy.copy(result), copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert type(twin) is fp.Result and twin.case == result.case
        assert twin.fem.arrival_at(0.1, 0.3) == pytest.approx(result.fem.arrival_at(0.1, 0.3))
        np.testing.assert_array_equal(twin.fem.field.density, result.fem.field.density)


def test_a_pickled_result_leaves_its_lambdas_behind():
    result = fp.solve(fp.Case(cloak=fp.ProfileCloak(0.2, 0.3, lambda r: 2, lambda r: 2)))
    assert copy.deepcopy(result).case.cloak.radial(0) == 2
    twin = pickle.loads(pickle.dumps(result))
    assert twin.case.to_dict() == result.case.to_dict()
    np.testing.assert_array_equal(twin.fem.arrival, result.fem.arrival)
    with pytest.raises(fp.InputError, match="pickled"):
        twin.fem.arrival_at(0.1, 0.3)


@pytest.fixture
def gmsh():
    module = load_gmsh()
    yield module
    module.finalize()


def test_a_users_gmsh_session_neither_acts_nor_suffers(gmsh, tmp_path):
    def node_count():
        gmsh.model.mesh.clear()
        gmsh.model.mesh.generate(2)
        return len(gmsh.model.mesh.getNodes()[0])

    def listed_options():
        gmsh.write(str(tmp_path / "all.opt"))
        lines = (tmp_path / "all.opt").read_text().splitlines()
        return [line for line in lines if not line.endswith("(read-only)")]

    regular = case(cloak_epsilon=0.1)
    usual = fp.solve(regular).fem
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    numbers = {"General.Terminal": 0, "Mesh.ElementOrder": 2, "Mesh.ScalingFactor": 1 / 3}
    for name, value in (numbers | {"Mesh.RecombineAll": 1, "Mesh.SaveParametric": 1}).items():
        gmsh.option.setNumber(name, value)
    gmsh.option.setString("Geometry.OCCTargetUnit", "M")
    gmsh.option.setColor("Mesh.Color.Triangles", 1, 2, 3)
    gmsh.model.add("mine")
    gmsh.model.occ.addDisk(0, 0, 0, 50, 50)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: size / 2)
    nodes = node_count()
    options, models = listed_options(), gmsh.model.list()

    inside = fp.solve(regular).fem
    assert inside.unknowns == usual.unknowns
    np.testing.assert_allclose(inside.arrival, usual.arrival, atol=1e-12)
    fp.write_mesh(regular, tmp_path / "m.msh")
    on_file = fp.solve(regular.updated({"fem.mesh": tmp_path / "m.msh"})).fem
    assert on_file.absorbed[2] == pytest.approx(0.591844, abs=1e-5)

    assert (gmsh.model.getCurrent(), gmsh.model.list()) == ("mine", models)
    assert listed_options() == options
    assert len(gmsh.model.mesh.getNodes()[0]) == nodes == node_count()
