"""The particles' signals, for each kind of kernel, against free diffusion."""

import numpy as np
import pytest
from support import slow_but

import fpcloak as fp

CLOSED = dict.fromkeys(("left", "right", "top", "bottom"), "reflecting")
KERNELS = {
    "radial": {},
    "fixed steps": {"particles": {"scheme": "paper", "dt": 1e-4}},
    "general": {"box": CLOSED | {"top": 1e-9}},
    "image": {
        "medium": {
            "diffusivity": {"values": [[1.0, 1.0], [1.0, 1.001]], "interpolation": "pixels"}
        },
        "fem": {"image_grid": True},
    },
}


def spreading(keep=10**6, **tables):
    particles = {"count": 8000, "keep": keep} | tables.pop("particles", {})
    plain = {
        "box": CLOSED,
        "cloak": {"kind": "none"},
        "source": {"kind": "point", "position": [0.2, 0.1], "amount": 3},
        "probes": {"mode": "sin(pi*x)"},
        "output": {"times": [0.02, 0.1]},
    }
    return fp.simulate(fp.Case.from_dict(plain | {"particles": particles} | tables)).particles


def mode_at(times):
    return 3 * np.sin(0.2 * np.pi) * np.exp(-(np.pi**2) * np.array(times))


@pytest.mark.parametrize("kernel", slow_but(KERNELS, "radial", "general"))
def test_a_mode_decays_at_and_between_the_output_times(kernel):
    particles = spreading(**KERNELS[kernel])
    gaps = np.abs(particles.signals["mode"] - mode_at([0.02, 0.1]))
    assert (gaps < 4 * particles.signal_stderr["mode"]).all()
    assert particles.signal_at([0.02, 0.1], "mode") == pytest.approx(particles.signals["mode"])
    between, noise = [0.001, 0.007, 0.06], particles.signal_curve_stderr["mode"].max()
    assert np.abs(particles.signal_at(between, "mode") - mode_at(between)).max() < 4 * noise < 0.2
    assert particles.signal_at(0, "mode") == pytest.approx(mode_at(0), abs=2e-3)


@pytest.mark.parametrize("keep", [0, 10])
def test_few_kept_particles_only_widen_the_error(keep):
    few, all_kept = spreading(keep), spreading()
    stderr = few.signal_stderr["mode"]
    assert (np.abs(few.signals["mode"] - mode_at([0.02, 0.1])) < 4 * stderr).all()
    assert stderr == pytest.approx(2 * all_kept.signal_stderr["mode"], rel=0.1)


def test_a_probe_changes_no_path():
    with_probe, without = spreading(), spreading(probes={})
    assert np.array_equal(with_probe.tracks.snapshots, without.tracks.snapshots)
    assert not without.signals
