"""Is the stated error of the MSD its true scatter? Many sets of random walks say so, in seconds.

    python benchmarks/msd_errors.py [REPEATS]

For each kind of data and lag it prints the root mean square of the stated errors over the scatter
of the MSD between the sets, and how often the exact MSD lay within two stated errors.
"""

import sys

import numpy as np
from scipy.signal import lfilter

import fpcloak as fp


def walks(rng, lengths, deviations=1.0):
    """Return free walks in 2D, whose MSD is twice the lag."""
    deviations = np.broadcast_to(deviations, len(lengths))
    return [
        rng.normal(0, s, (n, 2)).cumsum(axis=0) for n, s in zip(lengths, deviations, strict=True)
    ]


def with_gaps(rng):
    return np.where(rng.random((4000, 1)) < 0.3, np.nan, walks(rng, [4000])[0])


def in_a_well(rng):
    """Return a series of unit variance that relaxes in ten frames."""
    kept = np.exp(-0.1)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=4200))[200:]


def free(lag):
    return 2 * lag


KINDS = {
    "one series of 4,000": (lambda rng: walks(rng, [4000]), free, (1, 10, 50, 180)),
    "the same, 30% missing": (with_gaps, free, (1, 10, 50, 150)),
    "one series in a well": (in_a_well, lambda lag: 2 - 2 * np.exp(-lag / 10), (1, 10, 50, 180)),
    "3 tracks of 1,000": (lambda rng: walks(rng, [1000] * 3), free, (1, 10, 50)),
    "100 tracks of 50": (lambda rng: walks(rng, [50] * 100), free, (1, 10, 49)),
    "300 of mean length 8": (lambda rng: walks(rng, rng.geometric(1 / 8, 300)), free, (1, 5, 10)),
    "one of 2,000, 200 of 5": (lambda rng: walks(rng, [2000] + [5] * 200), free, (1, 4, 50)),
    "100 of 50, D varies tenfold": (
        lambda rng: walks(rng, [50] * 100, np.sqrt(rng.choice([2 / 11, 20 / 11], 100))),
        free,
        (1, 10, 49),
    ),
}


def main(repeats):
    rng = np.random.default_rng(0)
    print(f"{'data':30}{'lag':>5}{'stated / true':>15}{'within two':>12}{'no error':>10}")
    for name, (make, exact, lags) in KINDS.items():
        sets = (fp.Trajectories(make(rng), interval=1) for _ in range(repeats))
        found = np.array([[each.msd()[[*lags]], each.msd_stderr()[[*lags]]] for each in sets])
        for lag, (values, errors) in zip(lags, found.T, strict=True):
            is_known = np.isfinite(errors)
            misses, errors = values[is_known] - exact(lag), errors[is_known]
            ratio = np.sqrt(np.mean(errors**2) / np.mean(misses**2))
            covered = np.mean(np.abs(misses) < 2 * errors)
            print(f"{name:30}{lag:5}{ratio:15.2f}{covered:12.0%}{1 - is_known.mean():10.0%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
