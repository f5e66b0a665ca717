"""Seeded media with overlapping regions, holes, tensor fields and drift, in every form."""

from dataclasses import replace
from functools import partial

import numpy as np
from bodies import CUBE, TRIANGLES
from scipy.spatial.transform import Rotation

import fpcloak as fp
from fpcloak.model.box import WALLS

FORMS = ("ito", "stratonovich", "anti-ito", "fick", "transformed", 0.25)


def _wave(random):
    """A formula between −1 and 1 that is periodic in x."""
    along, up, phase = random.integers(1, 3), random.uniform(-4, 4), random.uniform(0, 6)
    return f"sin({2 * along}*pi*x + {up:.2f}*y + {phase:.2f})"


def _diffusivity(random):
    kind, level = random.integers(4), round(10 ** random.uniform(-0.6, 0.6), 3)
    if kind == 0:
        return level
    if kind == 1:
        return f"{level}*exp(0.6*{_wave(random)})"
    if kind == 2:
        ratio, tilt = 10 ** random.uniform(-0.3, 0.3), random.uniform(-0.6, 0.6)
        return [level * ratio, level * tilt, level / ratio]
    return [f"{level}*({mean} + 0.35*{_wave(random)})" for mean in (1, 0, 1)]


def _region(random):
    # They may cross the periodic walls and meet the bottom, but stay clear of the source.
    centre, size = random.uniform([-0.45, -0.4], [0.45, 0.2]), random.uniform(0.06, 0.2, 2)
    filling = {"diffusivity": _diffusivity(random)}
    if random.random() < 0.35:
        filling = {"boundary": ("reflecting", "absorbing", 4.0)[random.integers(3)]}
    shape, angle = random.integers(4), random.uniform(0, np.pi)
    if shape == 0:
        return fp.Disc(centre, size[0], **filling)
    if shape == 1:
        return fp.Ellipse(centre, size, angle, **filling)
    if shape == 2:
        return fp.Rectangle(centre, 1.8 * size, angle, **filling)
    count = random.integers(3, 6)
    turns = angle + 2 * np.pi * (np.arange(count) + random.uniform(0, 0.4, count)) / count
    return fp.Polygon(centre + size * np.column_stack([np.cos(turns), np.sin(turns)]), **filling)


def random_case(seed):
    """Even seeds have the default tolerance, and odd ones ten times that."""
    random, medium = np.random.default_rng(seed), {}
    if random.random() < 0.6:
        medium["diffusivity"] = _diffusivity(random)
    if random.random() < 0.5:
        medium["drift"] = [f"{random.uniform(-8, 8):.2f}*cos(pi*y)", random.uniform(-5, 2)]
    if random.random() < 0.3:
        medium["potential"] = f"1.2*{_wave(random)}"
    return fp.Case(
        box=fp.Box(bottom=6.0 if random.random() < 0.25 else "absorbing"),
        medium=fp.Medium(**medium),
        regions=[_region(random) for _ in range(random.integers(2, 5))],
        form=FORMS[seed // 2 % len(FORMS)],
        times=[0.05, 0.3, 2],
        bins=20,
        fem=fp.FemSettings(tolerance=1e-3 if seed % 2 else 1e-4),
    )


def _own_terms(random, wave, dimension):
    """Each of a region's own terms, with a chance of a half."""
    rate = _log_uniform(random, 0.3, 100)
    terms = {
        "potential": round(random.uniform(-2, 2), 2) if random.random() < 0.6 else f"{wave} - 0.5",
        "drift": random.uniform(-6, 6, dimension).round(2).tolist(),
        "decay": rate if random.random() < 0.5 else f"rate*{rate}*(1.1 + {wave})",
        "membrane": _log_uniform(random, 0.1, 300),
    }
    return {key: value for key, value in terms.items() if random.random() < 0.5}


def whole_case(seed):
    """A random case with decay, membranes, fields of a region's own, and a source on any wall."""
    case, random = random_case(seed), np.random.default_rng([2, seed])
    fillings = [case.medium, *case.regions]
    has_tensor = any(isinstance(each.diffusivity, tuple) for each in fillings)
    regions = []
    for region in case.regions:
        terms = {} if region.boundary else _own_terms(random, _wave(random), 2)
        if has_tensor and case.alpha is not None:  # a current may run along its outline
            terms.pop("membrane", None)
        regions.append(replace(region, **terms))
    decay = f"rate*exp({_wave(random)})" if random.random() < 0.4 else None
    wall = str(random.choice(["top", "top", "left"]))
    return replace(
        case,
        medium=replace(case.medium, decay=decay),
        regions=regions,
        source=fp.Source(wall=wall),
        parameters={"rate": round(random.uniform(0.3, 2), 2)},
    )


def line_case(seed):
    """The same in 1D, in other units and away from the origin."""
    random = np.random.default_rng([3, seed])
    low, length, level = (
        random.uniform(-30, 30),
        _log_uniform(random, 0.1, 10),
        _log_uniform(random, 0.01, 100),
    )
    wave = f"sin({random.uniform(2, 12) / length:.4f}*x)"
    speed, rate = level / length, level / length**2
    units = {"drift": np.array([speed]), "decay": rate, "membrane": speed}
    regions = []
    for _ in range(random.integers(1, 5)):
        terms = _own_terms(random, wave, 1)
        for key in terms.keys() & units.keys():
            is_formula = isinstance(terms[key], str)
            terms[key] = f"{units[key]}*{terms[key]}" if is_formula else terms[key] * units[key]
        start = random.uniform(0.05, 0.8)
        bounds = low + length * np.array([start, start + _log_uniform(random, 2e-3, 0.15)])
        regions.append(
            fp.Interval(bounds, diffusivity=level * _log_uniform(random, 0.03, 30), **terms)
        )
    left = ("reflecting", "absorbing", 2 * speed)[random.integers(3)]
    return fp.Case(
        box=fp.Box(diffusivity=level, bounds=[[low, low + length]], left=left),
        source=fp.Source("point", [low + 0.03 * length]) if left == "absorbing" else fp.Source(),
        medium=fp.Medium(
            f"{level}*exp(0.7*{wave})", random.uniform(-4, 10) * speed, f"1.5*{wave}^2"
        ),
        regions=regions,
        form=FORMS[seed % len(FORMS)],
        times=[time / rate for time in (0.02, 0.2, 1.5)],
        parameters={"rate": 1.0},
    )


def experiment_case(seed):
    """A random case with reservoirs and probes: a line or a plane, and every other one round."""
    random, is_line, is_round = np.random.default_rng([4, seed]), seed % 4 < 2, seed % 2
    case = line_case(seed) if is_line else whole_case(seed)
    (low, *_), length = case.box.bounds[0], case.box.length_scale
    speed = case.box.diffusivity / length

    def reservoir(may_hold=True):
        transfer = {"transfer": _log_uniform(random, 0.5, 50) * speed}
        held = may_hold and random.random() < 0.6
        return {"concentration": _log_uniform(random, 0.01, 100)} | ({} if held else transfer)

    place, width = low + length * random.uniform(0.2, 0.8), length * _log_uniform(random, 0.01, 0.3)
    changes = {
        "box.right" if is_line else "box.top": reservoir(),
        "probes.beam": f"exp(-((x - {place})^2{'' if is_line else ' + y^2'})/{width}^2)",
        "source.kind": ("none", "uniform")[random.integers(2)],
        "source.position": None,
        "source.wall": None,
    }
    if changes["source.kind"] != "none":
        changes["source.amount"] = _log_uniform(random, 0.1, 10) * case.box.volume
    regions = list(case.regions)
    if is_line:
        regions.append(fp.Interval([place, place + width], name="window"))
    else:
        regions = [replace(r, boundary=reservoir(False)) if r.boundary == 4 else r for r in regions]
        regions.append(fp.Ellipse([place, 0.1], [0.2, width], 0.4, name="window"))
    if is_round and is_line and low > 0:
        changes["box.symmetry"] = ("cylinder", "sphere")[random.integers(2)]
    elif is_round and not is_line:
        changes |= {"box.symmetry": "cylinder", "box.bounds": [[0, 0.7], [-0.5, 0.5]]}
        is_isotropic = not any(isinstance(r.diffusivity, tuple) for r in (case.medium, *regions))
        changes |= {} if is_isotropic else {"dynamics.form": "fick"}
        regions = [r for r in regions if r.geometry().bounds[1, 0] > 0.02]
        case = replace(case, box=replace(case.box, left="reflecting", right="reflecting"))
    return replace(case, regions=regions).updated(changes)


def changing_case(seed):
    """A random case on a line or a plane, with some of states, resetting, stages and a drive."""
    random, is_line = np.random.default_rng([5, seed]), seed % 2 == 0
    case = line_case(seed) if is_line else whole_case(seed)
    length, rate, times = case.box.length_scale, 1 / case.box.time_scale, case.times
    speed, wall = rate * length, "box.right" if is_line else "box.bottom"
    wave = f"sin(2*pi*x/{length} + {random.uniform(0, 6):.2f})"

    def some_rate():
        level = _log_uniform(random, 0.1, 100) * rate
        return level if random.random() < 0.5 else f"{level}*(1.2 + {wave})^2/2"

    def some_changes():
        changes = {
            "medium.potential": f"{random.uniform(-2, 2):.2f}*{wave}",
            "medium.drift": (random.uniform(-5, 5, case.box.dimension) * speed).tolist(),
            "medium.decay": _log_uniform(random, 0.1, 10) * rate,
            wall: _log_uniform(random, 0.3, 30) * speed,
        }
        for number, region in enumerate(case.regions, 1):
            if region.membrane:
                changes[f"region.{number}.membrane"] = region.membrane * _log_uniform(
                    random, 0.1, 10
                )
            elif isinstance(region.diffusivity, float):
                factor = _log_uniform(random, 0.2, 5)
                changes[f"region.{number}.diffusivity"] = region.diffusivity * factor
        return {key: value for key, value in changes.items() if random.random() < 0.5}

    kind, changes = seed // 2 % 6, {}
    if kind in (0, 1, 5):
        other = {"immobile": True} if random.random() < 0.5 else {"changes": some_changes()}
        changes["state"] = [
            {"name": "first", "rates": {"second": some_rate()}},
            {"name": "second", "rates": {"first": some_rate()}} | other,
        ]
    if kind == 1:
        changes["source.reset"] = _log_uniform(random, 0.1, 5) * rate
    if kind in (2, 3, 5):
        starts = np.sort(random.uniform(0.3 * times[0], 1.5 * times[1], 2))
        changes["stage"] = [{"start": start, "changes": some_changes()} for start in starts]
        changes["dynamics.period"] = 1.3 * starts[-1] if kind == 3 else None
    if kind == 4:
        frequency = _log_uniform(random, 2, 20) * rate
        changes["medium.potential"] = f"{wave}*cos({frequency}*t)"
        changes[wall] = f"{5 * speed}*(1.2 + sin({frequency}*t))"
        changes["dynamics.period"] = 2 * np.pi / frequency if random.random() < 0.5 else None
    return case.updated(changes)


def changing_error(fem, finer):
    """The largest error of Π, of a sink's fraction or of the mass in a state."""
    amounts = [finer.absorbed_by_wall[sink] - found for sink, found in fem.absorbed_by_wall.items()]
    amounts += [finer.in_state[state] - found for state, found in fem.in_state.items()]
    return np.abs(np.concatenate([*amounts, (finer.arrival - fem.arrival).ravel()])).max()


def true_over_estimated(fem, finer):
    """The largest ratio of an error of an experiment to its estimate, by kind of result."""
    amounts = [finer.absorbed_by_wall[sink] - found for sink, found in fem.absorbed_by_wall.items()]
    amounts = [*amounts, (finer.arrival - fem.arrival).ravel()]
    ratios = {"amounts": np.abs(np.concatenate(amounts)).max() / fem.error_estimate}
    ratios["signals"] = max(
        np.abs(finer.signals[name] - signal).max() / fem.signal_error[name]
        for name, signal in fem.signals.items()
    )
    for key in ("steady_flux", "time_lag"):
        pairs = [(vars(p), vars(finer.permeation[sink])) for sink, p in fem.permeation.items()]
        known = [(ours, theirs) for ours, theirs in pairs if None not in (ours[key], theirs[key])]
        ratios[key] = max((abs(a[key] - b[key]) / a[f"{key}_error"] for a, b in known), default=0)
    return ratios


def largest_difference(one, other):
    """In Π, in any sink's fraction, or relatively in the mean arrival time."""
    sinks = [taken - other.absorbed_by_wall[sink] for sink, taken in one.absorbed_by_wall.items()]
    mean_time = 1 - one.mean_arrival_time / other.mean_arrival_time
    return max(np.abs(part).max() for part in (one.arrival - other.arrival, sinks, mean_time))


def solved_twice(case, tighter=100):
    settings = replace(case.fem, tolerance=case.fem.tolerance / tighter)
    return fp.solve(case).fem, fp.solve(replace(case, fem=settings)).fem


def _log_uniform(random, low, high):
    return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.4g}")


def _small_sink(random, beside, level):
    """A sink of 10⁻³ to 0.03 L, one of its own sizes or less above the height ``beside``."""
    size = _log_uniform(random, 1e-3, 0.03)
    centre = [random.uniform(-0.1, 0.1), beside + size * (1 + _log_uniform(random, 0.03, 1))]
    boundary = "absorbing" if random.random() < 0.7 else 3 * level / size
    if random.random() < 0.5:
        return fp.Disc(centre, size, boundary=boundary, name="small")
    return fp.Rectangle(centre, 2 * size, boundary=boundary, name="small")


def harsh_case(seed):
    """Features from 10⁻³ L, near contacts, contrasts to 10⁴, and a D far from box.diffusivity."""
    random = np.random.default_rng([1, seed])
    level = _log_uniform(random, 1e-3, 1e3)
    contrast = _log_uniform(random, 3, 1e4) ** random.choice([-1.0, 1.0])
    background = level if random.random() < 0.6 else f"{level}*exp(0.5*{_wave(random)})"
    height, radius = random.uniform(-0.15, 0), random.uniform(0.08, 0.18)
    gap = _log_uniform(random, 1e-3, 0.02)
    body = {"diffusivity": level * contrast, "name": "body"}
    arrangements = (
        # A small sink beside the bottom, or beside a block.
        lambda: [fp.Disc([0.2, 0.1], radius, **body), _small_sink(random, -0.5, level)],
        lambda: [
            fp.Rectangle([0, height - radius / 2], [0.4, radius], **body),
            _small_sink(random, height, level),
        ],
        # Two discs that nearly touch.
        lambda: [
            fp.Disc([-radius - gap / 2, height], radius, **body),
            fp.Disc(
                [radius + gap / 2, height],
                radius,
                boundary=("reflecting", "absorbing", 4 * level)[random.integers(3)],
            ),
        ],
        # A thin sliver.
        lambda: [fp.Rectangle([0, height], [0.6, gap], random.uniform(-0.5, 0.5), **body)],
        # A wall across the box, with a narrow window.
        lambda: [
            fp.Rectangle([0.5, height], [1 - 2 * gap, 0.02], boundary="reflecting"),
            fp.Disc([0.1, 0.25], radius, **body),
        ],
    )
    kind = seed % len(arrangements)
    regions = arrangements[kind]()
    is_search = kind < 2 and random.random() < 0.6
    return fp.Case(
        box=fp.Box(bottom="reflecting" if is_search else "absorbing"),
        source=fp.Source("uniform" if random.random() < 0.5 else "line"),
        medium=fp.Medium(diffusivity=background),
        regions=regions,
        form=FORMS[seed // len(arrangements) % len(FORMS)],
        times=[time / level for time in (0.05, 0.3, 2)],
    )


# A map that fills the box has this many pixels along each axis.
PIXELS = 8


def _own_field(random, region, level, swing, positive):
    """A number, formula, function or map, which is smooth on the region and has no period."""
    (low, high), kind = region.geometry().bounds, random.integers(5)
    middle, slopes = (low + high) / 2, random.uniform(-2, 2, len(low)) * swing / (high - low)
    terms = zip(slopes, "xyz", middle, strict=False)
    ramp = " + ".join(f"{slope}*({name} - ({centre}))" for slope, name, centre in terms)

    def function(*point):
        wave = np.sin(sum(s * (x - c) for s, x, c in zip(slopes, point, middle, strict=True)))
        return level * (np.exp(wave) if positive else 1 + wave)

    if kind == 0:
        return level
    if kind == 1:
        return function
    if kind < 4 or len(low) == 3:
        return f"{level}*exp(sin({ramp}))" if positive else f"{level}*(1 + sin({ramp}))"
    values = level * np.exp(random.uniform(-swing, swing, (3,) * len(low)) / 2)
    extent = np.transpose([low, high]).ravel().tolist()
    interpolation = ("smooth", "pixels")[random.integers(2)]
    return {"values": values, "extent": extent, "origin": "lower", "interpolation": interpolation}


def _wrapping_region(random, box, is_passive, wraps):
    """A region in the box, which a passive one neither drains nor drives."""
    low, high = box.bounds
    centre, length = random.uniform(low, high), box.length_scale
    size, angle = random.uniform(0.08, 0.24, 2) * length, random.uniform(0, np.pi)
    if wraps:
        centre[0] = high[0] - random.uniform(0, 0.07) * length
    shapes = [
        fp.Disc(centre, size[0]) if box.dimension > 1 else None,
        fp.Ellipse(centre, size, angle) if box.dimension == 2 else None,
        fp.Rectangle(centre, 1.8 * size, angle) if box.dimension == 2 else None,
        fp.Interval(centre[0] + size * [-1, 1]) if box.dimension == 1 else None,
    ]
    region = random.choice([shape for shape in shapes if shape])
    if box.dimension == 3:  # a ball that meets no wall
        region = replace(region, centre=box.middle + (centre - box.middle) / 3)
    speed = box.diffusivity / length
    if box.dimension > 1 and random.random() < 0.25:
        kinds = ["reflecting"] if is_passive else ["reflecting", "absorbing", 4 * speed]
        return replace(region, boundary=kinds[random.integers(len(kinds))])
    level = box.diffusivity * _log_uniform(random, 0.2, 5)
    terms = {
        "potential": _own_field(random, region, random.uniform(-1, 1), 1.0, False),
        "membrane": speed * _log_uniform(random, 0.5, 50),
    }
    if not is_passive:
        terms["decay"] = _own_field(random, region, 5 * speed / length, 1.0, True)
        levels = speed * random.uniform(-4, 4, box.dimension)
        terms["drift"] = [_own_field(random, region, each, 1.0, False) for each in levels]
    terms = {key: value for key, value in terms.items() if random.random() < 0.5}
    return replace(region, diffusivity=_own_field(random, region, level, 0.7, True), **terms)


def _repeating_diffusivity(random, box, may_be_a_tensor, may_have_membranes):
    """A background that repeats along every axis."""
    level, kind = box.diffusivity, random.integers(5)
    phases = zip("xyz", box.sides, strict=False)
    wave = "sin(" + " + ".join(f"2*pi*{name}/{side}" for name, side in phases) + " + 1)"
    if kind == 0 or box.dimension == 3:
        return f"{level}*exp(0.5*{wave})"
    if kind == 1 and may_be_a_tensor:
        return [1.5 * level, random.uniform(-0.5, 0.5) * level, 0.7 * level]
    pixels = np.indices((PIXELS,) * box.dimension)
    ripple = np.sin(2 * np.pi * pixels.sum(axis=0) / PIXELS + random.uniform(0, 6))
    if kind == 2:
        return {"values": level * np.exp(0.5 * ripple), "origin": "lower"}
    if kind == 3:
        patch = (pixels < random.integers(2, 6)).all(axis=0).astype(int)
        membrane = {"membrane": 9 * level / box.length_scale} if may_have_membranes else {}
        labels = {0: level, 1: {"diffusivity": 2 * level} | membrane}
        return {"values": patch, "origin": "lower", "labels": labels}
    return None


def _without_a_covered_membrane(regions, box):
    """The first region. A membrane is refused if later regions cover both its ends, in 1D."""
    first, *later = regions
    if box.dimension > 1 or not later:
        return first
    lows, highs = np.transpose([region.bounds for region in later])
    covered = (np.subtract.outer(first.bounds, lows) % box.sides[0] < highs - lows).any(axis=1)
    return replace(first, membrane=None) if covered.all() else first


def wrapping_case(seed, dimension, question):
    """A case in other units and off the origin, whose regions may wrap through periodic walls.

    ``question`` is "solve", or for ``transport`` "periodic" or "across".
    """
    random = np.random.default_rng([4, seed, dimension])
    length, level = _log_uniform(random, 0.1, 10), _log_uniform(random, 0.01, 100)
    low, sides = random.uniform(-2, 2, dimension), random.uniform(1, 1.4, dimension)
    walls = dict.fromkeys(WALLS[: 2 * dimension], "periodic")
    if dimension > 1 and random.random() < 0.6:
        sink = ("absorbing", 5 * level / length)[random.integers(2)]
        walls |= {"bottom": sink if question == "solve" else "reflecting", "top": "reflecting"}
    box = fp.Box(bounds=(length * np.c_[low, low + sides]).tolist(), diffusivity=level, **walls)
    count = 1 if dimension == 3 else random.integers(1, 4)
    regions = [_wrapping_region(random, box, question == "across", n == 0) for n in range(count)]
    if question == "periodic":
        regions = [replace(r, decay=None, boundary=r.boundary and "reflecting") for r in regions]
    regions = [_without_a_covered_membrane(regions[n:], box) for n in range(count)]
    form = FORMS[seed % len(FORMS)]
    has_membrane = any(region.membrane for region in regions)
    # Under a noise convention a current runs along the outlines in a tensor.
    allows_a_tensor = form in ("fick", "transformed") or not (has_membrane or question == "across")
    # A shift may put a pixel's border where a reservoir is, and no membrane acts there.
    allows_membranes = dimension > 1 or question != "across"
    allows_a_tensor &= dimension == 2
    background = {
        "diffusivity": _repeating_diffusivity(random, box, allows_a_tensor, allows_membranes)
    }
    if question != "across" and random.random() < 0.5:
        background["drift"] = (random.uniform(-3, 3, dimension) * level / length).tolist()
    if question == "solve" and not box.sinks:
        background["decay"] = 2 / box.time_scale
    return fp.Case(
        box=box,
        medium=fp.Medium(**background),
        regions=regions,
        source=fp.Source(wall="top") if "top" in walls and box.sinks else fp.Source("uniform"),
        form=form,
        times=[time * box.time_scale for time in (0.05, 0.3)],
        fem=fp.FemSettings(tolerance={1: 1e-6, 2: 1e-3, 3: 1e-2}[dimension]),
    )


def random_solids(seed, count=4):
    """Solids that cross, nest and meet the walls of the unit cube, each with a D of its own.

    Those of odd seeds lie on a coarse lattice, so that they share faces, edges and axes. Every
    other one of those sets is then turned as a whole, with its surfaces in single precision.
    """
    random, on_lattice = np.random.default_rng([6, seed]), seed % 2
    together = random.uniform(-1, 1, 3) * (seed % 4 == 3)
    regions = []
    for number in range(count):
        centre, size = random.uniform(-0.35, 0.35, 3), random.uniform(0.1, 0.35, 3)
        rotation = random.uniform(-1, 1, 3)
        if on_lattice:
            centre, size = random.integers(-2, 3, 3) / 8, random.integers(1, 3, 3) / 8
            centre, rotation = Rotation.from_rotvec(together).apply(centre), together
        turned = Rotation.from_rotvec(rotation).apply
        keys = {"diffusivity": 2.0 + number, "name": f"solid-{number}"}
        axis = turned(size[0] * np.eye(3)[random.integers(3)])
        corners = (centre + turned(2 * size * CUBE)).astype(np.float32)
        shapes = [
            partial(fp.Cuboid, centre, 2 * size, rotation),
            partial(fp.Surface, vertices=corners, faces=TRIANGLES),
            partial(fp.Cylinder, centre - axis, centre + axis, size[1]),
            partial(fp.Disc, centre, size[0]),
            partial(fp.Ellipsoid, centre, size, rotation),
        ]
        regions.append(shapes[random.integers(len(shapes))](**keys))
    return regions
