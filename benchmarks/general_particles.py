"""``adaptive`` in media without symmetry: its bias, its verdicts, its cost and its scaling."""

import argparse
import math
import resource
import sys
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from euler_loops import LOOPS
from measure import in_fresh_process, timed
from scipy import ndimage

import fpcloak as fp
from fpcloak.model.keys import with_changes

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from necks import excess_through, pixels, squares
from random_media import harsh_case, random_case
from support import CORES, GENERAL


def tables_of(name, count=None):
    changes = {
        "particles.count": int(count or flags.count),
        "particles.tolerance": flags.tolerance[0],
    }
    # Each case has its own seed, so that their errors are independent.
    changes |= {"particles.seed": list(GENERAL).index(name), "particles.keep": 0}
    return with_changes(GENERAL[name]["case"], changes)


def print_biases(cases):
    """The largest error in any sink's fraction at any time, and the verdict."""
    print(f"{'':26}{'tolerance':>10}{'error':>10}{'noise':>9}{'steps':>7}{'µs':>6}  verdict")
    fp.simulate(fp.Case.from_dict(tables_of("flow-ito", 1)))
    for (name, case), tolerance in product(cases.items(), flags.tolerance):
        case = case.updated({"particles.tolerance": tolerance})
        fem = fp.solve(case, threads=1).fem
        result, seconds = timed(fp.simulate, case, threads=flags.threads)
        run = result.particles
        found = np.ravel([run.absorbed_by_wall[sink] for sink in case.sinks])
        errors = found - np.ravel([fem.absorbed_by_wall[sink] for sink in case.sinks])
        worst, agreement = np.abs(errors).argmax(), fp.judge(case, fem, run)
        print(
            f"{name:26}{tolerance:10.0e}{errors[worst]:+10.1e}{run.stderr(found)[worst]:9.1e}"
            f"{run.steps / run.count:7.0f}{1e6 * seconds / run.count:6.0f}"
            f"  {agreement.verdict}, p = {agreement.p_value:.2g}",
            flush=True,
        )


def bias():
    print_biases({name: fp.Case.from_dict(tables_of(name)) for name in flags.names or GENERAL})


def random():
    changes = {"particles.count": int(flags.count), "particles.keep": 0}
    print_biases(
        {
            f"seed {seed}": random_case(seed).updated(changes | {"particles.seed": seed})
            for seed in map(int, flags.names or range(24))
        }
    )


def checkerboard():
    """All of the flux goes through corners. The names are contrasts, or other media with necks.

    The boards are shifted, since the elements resolve a corner less well on a wall.
    """

    def board(contrast, times):
        return {"regions": squares(2, 0.2, diffusivity=contrast), "times": times}

    discs = [fp.Disc([0, y], 0.25, diffusivity=30.0) for y in (-0.35, 0.15)]
    media = {
        "6": board(6.0, [0.1, 0.2]),
        "30": board(30.0, [0.03, 0.055]),
        "100": board(100.0, [0.02, 0.03]),
        "map": {"medium": pixels(4, 4, 30.0), "times": [0.05, 0.08]},
        "stratonovich": board(100.0, [0.05]) | {"form": "stratonovich"},
        "tensor": board([30.0, 10.0, 15.0], [0.05, 0.08]),
        "discs": {"regions": discs, "times": [0.05, 0.1]},
    }
    particles = fp.ParticleSettings(count=int(flags.count), seed=11, keep=0)
    shared = {"form": "fick", "particles": particles}
    print_biases({name: fp.Case(**shared | media[name]) for name in flags.names or media})


def necks():
    """The error in the share that passes one neck, against an exact law that needs no elements."""
    print("opening  contrast  tolerance     error    noise")
    kinds = [(90, 6.0), (90, 30.0), (90, 100.0), (40, 100.0), (140, 100.0), (90, 1000.0, True)]
    for (opening, contrast, *at_a_sink), tolerance in product(kinds, flags.tolerance):
        error, noise, _ = excess_through(opening, contrast, int(flags.count), tolerance, *at_a_sink)
        row = f"{opening:7}{contrast:10g}{tolerance:11.0e}{error:+10.1e}{noise:9.1e}"
        print(row, "at a sink" * len(at_a_sink), flush=True)


def affordable(case):
    """The case with as many particles, up to --count, as take about --seconds on one core."""
    fp.simulate(case.updated({"particles.count": 1}))  # compiles
    count, seconds = 4, 0.0
    while seconds < min(flags.seconds / 10, 1) and count < flags.count:
        count *= 4
        pilot = case.updated({"particles.count": count})
        seconds = timed(fp.simulate, pilot, threads=1)[1]
    return case.updated({"particles.count": int(min(flags.count, count * flags.seconds / seconds))})


def harsh():
    """The largest error in any sink's fraction at any time, in tolerances.

    A seed is over if that exceeds 2 by more than 3 standard errors, and nothing warned. So the
    run can show a bias of about 2 + 3·noise, and no less.
    """
    print("seed  tolerance  particles    steps  error  noise  verdict")
    over, noises = [], []
    for seed, tolerance in product(map(int, flags.names or range(40)), flags.tolerance):
        changes = {"particles.tolerance": tolerance, "fem.tolerance": tolerance / 20}
        case = affordable(harsh_case(seed).updated(changes | {"particles.seed": seed}))
        result = fp.compare(case, threads=flags.threads)
        run, agreement = result.particles, result.agreement
        found, solved = (
            np.ravel([each.absorbed_by_wall[sink] for sink in case.sinks])
            for each in (run, result.fem)
        )
        errors = (found - solved) / tolerance
        noise = np.sqrt(np.abs(solved * (1 - solved)) / run.count + run.count**-2) / tolerance
        worst = np.abs(errors).argmax()
        noises.append(noise.max())
        if (np.abs(errors) - 3 * noise).max() > 2 and not result.warnings:
            over.append(seed)
        print(
            f"{seed:4}{tolerance:11.0e}{run.count:11}{run.steps / run.count:9.0f}"
            f"{errors[worst]:+7.1f}{noise[worst]:7.1f}  {agreement.verdict}, "
            f"p = {agreement.p_value:.2g} in {agreement.worst_quantity}",
            *result.warnings,
            flush=True,
        )
    print(f"Over: {over}. The noise: median {np.median(noises):.1f}, largest {max(noises):.1f}.")


def convex():
    for name in flags.names or CORES:
        cloak = {"kind": "convex", "vertices": CORES[name]}
        case = fp.Case.from_dict({"cloak": cloak, "particles": {"count": int(flags.count)}})
        result = fp.compare(case, threads=flags.threads)
        mismatch, run = np.abs(result.fem.arrival - result.free.arrival).max(), result.particles
        print(
            f"{name}: mismatch {mismatch:.1e}, leak {run.entered_core[-1]:.5f}, {result.verdict} "
            f"(p = {result.agreement.p_value:.2g}), {run.steps / run.count:.0f} steps, "
            f"{run.seconds:.0f} s",
            flush=True,
        )


def largest_errors(name, arrival):
    """In the fraction that the bottom has taken, at any time: in any stretch of it, and in all."""
    errors = (arrival - GENERAL[name]["arrival"]) / arrival.shape[1]
    from_the_left = np.pad(errors.cumsum(axis=1), ((0, 0), (1, 0)))
    return {"Π": np.ptp(from_the_left, axis=1).max(), "A(t)": np.abs(from_the_left[:, -1]).max()}


def race_loop(name, bridge, biases, ours):
    """Extrapolates from a coarse step to the one that has these biases.

    Testing walls only at the ends of steps costs the root of the step. With a bridge test the loop
    is granted first order, the best that it can have, though at a jump it has less.
    """
    output, generator = GENERAL[name]["case"]["output"], np.random.default_rng(0)
    times, order = np.array(output["times"]), 1.0 if bridge else 0.5
    count, coarse = int(flags.count / (1 if bridge else 5)), times[0] / 32
    LOOPS[name](generator, 1, coarse, times, output["bins"], bridge)  # compiles
    arrival, seconds = timed(LOOPS[name], generator, count, coarse, times, output["bins"], bridge)
    for measure, error in largest_errors(name, arrival).items():
        step = coarse * (biases[measure] / error) ** (1 / order)
        theirs = seconds / count * coarse / step
        print(
            f"  {'with a bridge test' if bridge else 'plain'}, in {measure}: {error:.4f} ± "
            f"{0.5 / math.sqrt(count):.4f} at Δt = {coarse:.1e}, so {biases[measure]:.1e} at "
            f"{step:.1e} in {1e6 * theirs:.0f} µs, {theirs / ours:.2f}×",
            flush=True,
        )


def euler():
    """Against a scalar loop, whose step is the largest that has our default bias.

    Both biases are extrapolated from coarse runs, where they stand clear of the noise. Where ours
    is under the tolerance, the loop need only meet that.
    """
    coarser = 8
    for name in flags.names or LOOPS:
        case = fp.Case.from_dict(tables_of(name))
        tolerance = case.particles.tolerance
        coarse = fp.simulate(case.updated({"particles.tolerance": coarser * tolerance}))
        errors = largest_errors(name, coarse.particles.arrival)
        biases = {measure: max(error / coarser, tolerance) for measure, error in errors.items()}
        few = case.updated({"particles.count": 100_000})
        ours = timed(fp.simulate, few, threads=1)[1] / few.particles.count
        own = ", ".join(f"{error / coarser:.1e} in {measure}" for measure, error in errors.items())
        print(f"{name}: {1e6 * ours:.0f} µs a particle, for a bias of {own}")
        for bridge in (False, True):
            race_loop(name, bridge, biases, ours)


def scaling():
    """The best of three rounds, in which the layouts take turns."""
    layouts = ({}, {"threads": 2}, {"ranks": 2})
    for name in flags.names or LOOPS:
        run = partial(in_fresh_process, "simulate", {}, tables=tables_of(name))
        rounds = [[run(**layout)[0] for layout in layouts] for _ in range(3)]
        alone, threads, ranks = np.min(rounds, axis=0)
        print(
            f"{name}: {alone:.1f} s. Two threads {alone / threads:.2f}×, ranks {alone / ranks:.2f}×"
        )


def regions():
    """Tensor discs on a lattice, which cover a fifth of the box."""
    for count in (10, 100):
        side = math.ceil(math.sqrt(count))
        centres = (np.indices((side, side)).reshape(2, -1).T[:count] + 0.5) / side - 0.5
        disc = {"shape": "disc", "radius": 0.25 / side, "diffusivity": [2.0, 0.9, 0.6]}
        tables = {"region": [disc | {"centre": centre} for centre in centres.tolist()]}
        changes = {"particles.count": int(flags.count)}
        seconds, peak, _ = in_fresh_process("simulate", changes, tables=tables)
        print(f"{count} regions: {seconds:.1f} s, {peak:.2f} GB", flush=True)


def maps():
    """A smooth random field with a correlation length of L/20, and such a field cut in two."""

    def field(side):
        noise = np.random.default_rng(0).standard_normal((side, side))
        smooth = ndimage.gaussian_filter(noise, side / 20, mode="wrap")
        return smooth / smooth.std()

    media = {
        "smooth": {"values": np.exp(0.6 * field(512))},
        "two-phase": {"values": np.where(field(256) > 0, 1.0, 0.2), "interpolation": "pixels"},
    }
    for name in flags.names or media:
        tables = {"medium": {"diffusivity": media[name]}, "fem": {"tolerance": 1e-3}}
        tables["particles"] = {"count": int(flags.count), "tolerance": 1e-3}
        case, checking = timed(fp.Case.from_dict, tables)
        fem, solving = timed(lambda case: fp.solve(case, threads=1).fem, case)
        run, walking = timed(lambda case: fp.simulate(case, threads=flags.threads).particles, case)
        print(
            f"{name}: processor time {checking + solving:.0f} s for {fem.unknowns} unknowns, and "
            f"{walking:.0f} s for {run.count} particles of {run.steps / run.count:.0f} steps. Peak "
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB. "
            f"{fp.judge(case, fem, run).verdict}",
            *fem.warnings,
            *run.warnings,
            flush=True,
        )


parts = {
    part.__name__: part
    for part in (bias, random, checkerboard, necks, harsh, convex, euler, scaling, regions, maps)
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("part", choices=parts)
parser.add_argument("names", nargs="*", help="of cases or maps, or seeds; all by default")
parser.add_argument("--count", type=float, default=1e6, help="particles in each run")
parser.add_argument("--tolerance", type=float, nargs="+", default=[fp.ParticleSettings.tolerance])
parser.add_argument("--seconds", type=float, default=60, help="for the particles of a harsh medium")
parser.add_argument("--threads", type=int)
flags = parser.parse_intermixed_args()
parts[flags.part]()
