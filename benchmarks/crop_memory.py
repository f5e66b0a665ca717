"""Measure the memory and the processor time that it takes to read a small crop of a large file.

    python benchmarks/crop_memory.py [--side 512] [--picture 14000]

Each file is read in a process of its own, on Linux. The memory is the rise of that process's peak
while it reads, with the file's libraries already loaded.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import tifffile
from PIL import Image
from scipy.io import savemat

import fpcloak as fp

CROP = 32


def write_hdf5(file, stack):
    with h5py.File(file, "w") as written:
        written.create_dataset("stack", data=stack, compression="gzip", compression_opts=1)


def write_compressed_tiff(file, stack, **options):
    tifffile.imwrite(file, stack, compression="zlib", compressionargs={"level": 1}, **options)


STACKS = {
    "signed-imagej.tif": lambda file, stack: tifffile.imwrite(
        file, stack, imagej=True, metadata={"axes": "ZYX", "cf": 0, "c0": -32768, "c1": 1}
    ),
    "compressed.tif": write_compressed_tiff,
    "tiled.tif": lambda file, stack: write_compressed_tiff(file, stack, tile=(128, 128)),
    "plain.mrc": lambda file, stack: mrcfile.write(file, stack),
    "gzip.nrrd": lambda file, stack: nrrd.write(str(file), stack.T, compression_level=1),
    "gzip.nii.gz": lambda file, stack: nibabel.save(nibabel.Nifti1Image(stack.T, None), file),
    "chunked.h5": write_hdf5,
    "version-5.mat": lambda file, stack: savemat(file, {"stack": stack}),
}


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-6


def read(file):
    before, start = peak_megabytes(), time.process_time()
    fp.Medium({"file": file, "crop": CROP, "threshold": 1, "labels": {0: 1.0, 1: 2.0}})
    rise, seconds = peak_megabytes() - before, time.process_time() - start
    print(f"{Path(file).name:20} {rise:7.0f} MB {seconds:6.2f} s")


def measure(file):
    subprocess.run([sys.executable, __file__, "--read", file], check=False)
    file.unlink()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512, help="of the stacks, in voxels")
    parser.add_argument("--picture", type=int, default=14_000, help="the side of the PNG")
    parser.add_argument("--read", help="measure this one file")
    arguments = parser.parse_args()
    if arguments.read:
        read(arguments.read)
        return
    stack = np.zeros([arguments.side] * 3, np.uint16)
    stack[::3, ::5, ::2] = 40_000
    with tempfile.TemporaryDirectory() as folder:
        for name, write in STACKS.items():
            write(file := Path(folder, name), stack)
            measure(file)
        Image.new("L", [arguments.picture] * 2).save(file := Path(folder, "grey.png"))
        measure(file)


if __name__ == "__main__":
    main()
