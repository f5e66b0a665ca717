"""Real images on two cores, with TauFactor as the peer.

    python benchmarks/image_speed.py STACK [--pores VALUE] [--plane PICTURE] [--peer PYTHON] [PART…]

STACK is a segmented TIFF of 256³ voxels. PYTHON is an interpreter that has taufactor and tifffile.
The parts are crop, subdivided, whole, passage and planes. Times leave out the imports.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

import fpcloak as fp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from images import blobs, image_case

_OURS = """
import json, re, sys, time
import fpcloak as fp
from mpi4py import MPI
import fpcloak.fem.solver
start = time.perf_counter()
case = fp.Case.from_dict(json.loads(sys.argv[1]))
fem = fp.transport(case, across="z", method="solve").fem
seconds = time.perf_counter() - start
kilobytes = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
gigabytes = MPI.COMM_WORLD.reduce(kilobytes / 1e6)
if fp.is_root():
    print(json.dumps([fem.conductance, fem.error_estimate, seconds, gigabytes]))
"""
_PEER = """
import json, sys, time, taufactor, tifffile, torch
torch.set_num_threads(2)
path, pores, side, cuts = json.loads(sys.argv[1])
image = (tifffile.imread(path)[:side, :side, :side] == pores).astype("uint8")
start = time.perf_counter()
image = image.repeat(cuts, 0).repeat(cuts, 1).repeat(cuts, 2)
solver = taufactor.Solver(image, device="cpu")
solver.solve(iter_limit=100_000, verbose=False)
print(json.dumps([float(solver.D_eff.ravel()[0]), time.perf_counter() - start]))
"""
# The peer is stopped once it has taken this many times as long.
PATIENCE = 15


def tables(options, side, is_open=lambda is_pore: is_pore, **more):
    values = np.unique(tifffile.imread(options.stack)[:side, :side, :side]).tolist()
    labels = {v: 1.0 if is_open(v == options.pores) else "reflecting" for v in values}
    walls = dict.fromkeys(("left", "right", "bottom", "back", "front"), "reflecting")
    return {
        "box": {"dimension": 3} | walls,
        "dynamics": {"form": "fick"},
        "medium": {"diffusivity": {"file": options.stack, "crop": side, "labels": labels}},
    } | more


def printed(command, timeout=None, **variables):
    done = subprocess.run(
        command, capture_output=True, check=True, timeout=timeout, env=os.environ | variables
    )
    return json.loads(done.stdout.splitlines()[-1])


def ours(options, side, ranks=2, **more):
    """The conductance, its estimate, the seconds, and the gigabytes of all ranks."""
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)]
    case = json.dumps(tables(options, side, **more))
    return printed([*launcher, sys.executable, "-c", _OURS, case], OMP_NUM_THREADS="1")


def peer(options, side, cuts=1, timeout=None):
    """The conductance, and the seconds."""
    arguments = json.dumps([options.stack, options.pores, side, cuts])
    return printed([options.peer, "-c", _PEER, arguments], timeout, OMP_NUM_THREADS="2")


def crop(options):
    case = fp.Case.from_dict(tables(options, 48, lambda is_pore: not is_pore))
    print(fp.transport(case, across="z"), flush=True)


def subdivided(options):
    truth, estimate, *_ = ours(options, 128, fem={"mesh_size": 1 / 256})
    print(f"128³, each voxel cut in eight: {truth:.5f} ± {estimate:.2%}, taken as the truth")
    value, estimate, seconds, _ = ours(options, 128)
    print(f"  ours: {value:.5f} ± {estimate:.2%}, off by {value / truth - 1:+.2%}, {seconds:.1f} s")
    for cuts in range(1, 5):
        try:
            value, own = peer(options, 128, cuts, PATIENCE * seconds + 10)
        except subprocess.TimeoutExpired:
            print(f"  TauFactor, {cuts} cuts: stopped after {PATIENCE} times as long")
            break
        error = value / truth - 1
        print(f"  TauFactor, {cuts} cuts: off by {error:+.2%}, {own / seconds:.1f} times as long")
        if abs(error) <= 0.02:
            break


def whole(options):
    print("side  ranks  conductance  estimate  seconds     GB   µs/voxel")
    for side, ranks in ((64, 2), (128, 2), (256, 1), (256, 2)):
        value, estimate, seconds, memory = ours(options, side, ranks, fem={"mesh_size": 1 / side})
        print(
            f"{side:4} {ranks:6} {value:12.5f} {estimate:9.2%} {seconds:8.1f} {memory:6.2f} "
            f"{1e6 * seconds / side**3:10.2f}"
        )
    value, own = peer(options, 256)
    print(f"TauFactor: {value:.5f} in {own:.0f} s. Two ranks take {seconds / own:.2f} of that.")


def passage(options):
    case = tables(options, 128, output={"times": [0.25, 0.5, 1, 2, 4]})
    case["box"]["bottom"] = "absorbing"
    script = "import json, sys, fpcloak as fp\n"
    script += "result = fp.compare(fp.Case.from_dict(json.loads(sys.argv[1])))\n"
    script += "if fp.is_root(): print(result)"
    launcher, start = [Path(sys.executable).with_name("mpirun"), "-n", "2"], time.perf_counter()
    subprocess.run([*launcher, sys.executable, "-c", script, json.dumps(case)], check=True)
    print(f"First passage through 128³ by both methods: {time.perf_counter() - start:.0f} s")


def planes(options):
    small = np.array(Image.open(options.plane)) > 0 if options.plane else blobs((128,) * 2, 2, 0.7)
    fp.solve(image_case(blobs((32, 32), 2, 0.8), box_bottom="absorbing"))  # for the imports
    for image, factor in ((small.astype(np.uint8), 1 / 4), (blobs((1024, 1024), 4, 0.7), 2)):
        start = time.perf_counter()
        fem = fp.solve(image_case(image, box_bottom="absorbing", fem_image_grid=None)).fem
        seconds, size = time.perf_counter() - start, factor / len(image) / max(fem.cuts)
        other = fp.solve(image_case(image, box_bottom="absorbing", fem_mesh_size=size)).fem
        print(
            f"{len(image)}²: {seconds:.1f} s, estimate {fem.error_estimate:.1e}. Cells {factor} "
            f"times as wide, whose estimate is {other.error_estimate:.1e}, change Π by "
            f"{np.abs(fem.arrival - other.arrival).max():.1e} and the mean time by "
            f"{other.mean_arrival_time / fem.mean_arrival_time - 1:+.2%}."
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (crop, subdivided, whole, passage, planes)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("stack")
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--pores", type=int, default=0)
    parser.add_argument("--plane")
    parser.add_argument("--peer", default=sys.executable)
    chosen = parser.parse_intermixed_args()
    for name in chosen.parts or parts:
        parts[name](chosen)
