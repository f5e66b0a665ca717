"""Infer D(x) with StochasticForceInference, for ``map_fits.py rival``. It needs no fpcloak.

The basis is isotropic polynomials. The rival is favoured: it is told the truth, and takes the order
and the linear estimator that come nearest to it. Only the time of that one fit counts, without any
imports. Its parametric estimator, which its manual advises for long jumps, then gets that order.
"""

import json
import sys
import time

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
from SFI import OverdampedLangevinInference, TrajectoryCollection  # noqa: E402
from SFI.bases import monomials_up_to  # noqa: E402

ORDERS, ESTIMATORS = (3, 4, 6, 8), ("MSD", "WeakNoise")

given = np.load(sys.argv[1])
middle, half_side = given["bounds"].mean(axis=0), np.ptp(given["bounds"], axis=0)[0] / 2
dimension = len(middle)
# Monomials are well conditioned between −1 and 1.
positions = (given["positions"].swapaxes(0, 1) - middle) / half_side
points = (given["points"] - middle) / half_side


def inferred(order, estimator):
    start = time.perf_counter()
    data = TrajectoryCollection.from_arrays(X=positions, dt=float(given["interval"]))
    inference = OverdampedLangevinInference(data)
    basis = monomials_up_to(order, dim=dimension, rank="identity_matrix")
    if estimator == "parametric":
        force = monomials_up_to(order, dim=dimension, rank="vector")
        inference.infer_force(force, eiv=False)
        inference.infer_diffusion(basis)
    else:
        inference.compute_diffusion_constant(method=estimator)
        inference.infer_diffusion_linear(basis, M_mode=estimator)
    tensors = np.asarray(inference.diffusion_inferred(points)) * half_side**2
    return tensors[:, 0, 0].tolist(), time.perf_counter() - start


linear = {(order, name): inferred(order, name) for order in ORDERS for name in ESTIMATORS}
best = min(linear, key=lambda key: np.mean((linear[key][0] / given["truth"] - 1) ** 2))
print(f"  The rival's best linear fit is of order {best[0]}, by {best[1]}.", file=sys.stderr)
found = {"SFI, linear": linear[best], "SFI, parametric": inferred(best[0], "parametric")}
print(json.dumps(found))
