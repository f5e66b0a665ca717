"""The peak memory of an image's steps, in bytes for each voxel, beyond what was in use before.

    python benchmarks/image_memory.py [flux] [density] [labels] [values]

``flux`` and ``density`` write the files for ParaView. ``labels`` and ``values`` are a transport
through two labels, and through a diffusivity for each voxel. It needs Linux.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fpcloak as fp
from fpcloak.model.answers.grid_field import GridField
from fpcloak.results.exports import write_density, write_flux

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from images import blobs, image_case

BOUNDS, RANDOM = np.array([[0.0] * 3, [1.0] * 3]), np.random.default_rng(0)


def flux(side, folder):
    values = np.moveaxis(RANDOM.random((side, side, side, 3), np.float32), -1, 0).T
    return lambda: write_flux(folder / "flux.vti", BOUNDS, values)


def density(side, folder):
    values, times = RANDOM.random((4, side**3), np.float32), [1.0, 2.0]
    field = GridField(BOUNDS, np.ones((side,) * 3, bool), values[:2], values[2], times, values[3])
    return lambda: write_density(folder, field, times)


def transport(image, **keys):
    case = {"fem_mesh_size": 1, "fem_solver": "iterative"} | keys
    return lambda: fp.transport(image_case(image, **case), across="x", method="solve")


def labels(side, _):
    return transport(blobs((side,) * 3, 2.5, 0.5), labels={0: 0.1, 1: 1.0})


def values(side, _):
    image = RANDOM.uniform(0.1, 1, (side,) * 3)
    return transport(image, medium_diffusivity={"values": image, "interpolation": "pixels"})


PARTS = {
    "flux": (flux, 192),
    "density": (density, 192),
    "labels": (labels, 80),
    "values": (values, 80),
}


def resident(name):
    line = next(each for each in Path("/proc/self/status").read_text().splitlines() if name in each)
    return 1024 * int(line.split()[1])


def measure(name):
    prepare, side = PARTS[name]
    with tempfile.TemporaryDirectory() as folder:
        prepare(8, Path(folder))()  # which loads the libraries
        work = prepare(side, Path(folder))
        Path("/proc/self/clear_refs").write_text("5")  # which forgets the peak so far
        before, start = resident("VmRSS"), time.process_time()
        work()
        seconds, peak = time.process_time() - start, resident("VmHWM") - before
    print(f"{name:8} {side}³: {peak / side**3:.1f} bytes a voxel, {seconds:.1f} s")


if __name__ == "__main__":
    names = sys.argv[1:] or list(PARTS)
    if len(names) == 1:
        measure(names[0])
    else:  # a process that has freed memory would use that again
        for name in names:
            subprocess.run([sys.executable, __file__, name], check=True)
