"""Exact answers for uniform binding and resetting, from the case without them.

The share of a sink beside a decay s is the Laplace transform of its rate of arrival at s.
"""

from dataclasses import replace

import numpy as np
from scipy.integrate import simpson

import fpcloak as fp


def with_binding(case, on, off, **keywords):
    free, bound = fp.State("free", rates={"bound": on}), fp.State("bound", {}, {"free": off}, True)
    return replace(case, states=[free, bound], **keywords)


def transforms(case, s):
    """Each sink's transform at s, and that of the mass in the box, for a static case."""
    passage = fp.solve(case.updated({"medium.decay": s})).fem.passage
    shares = {name: entry.share for name, entry in passage.items()}
    return shares, shares.pop("decay") / s


def binding_transforms(case, on, off, s):
    """Each sink's transform with uniform binding, and that of the bound mass."""
    shares, free = transforms(case, s * (1 + on / (s + off)))
    return shares, free * on / (s + off)


def reset_transforms(case, rate, s):
    """Each sink's transform with uniform resetting, by the renewal formula."""
    shares, surviving = transforms(case, s + rate)
    return {name: share / (1 - rate * surviving) for name, share in shares.items()}


def transform_of(curves, name, s):
    """The transform of a curve's derivative at s, if the curve starts from 0 and rises late."""
    times = np.geomspace(curves.times[0], 40 / s, 4001)
    return simpson(s * np.exp(-s * times) * curves.at(times, name, False) * times, x=np.log(times))
