"""The paper's Fig. 2 with finite elements on top, its Fig. 1, and an animation of the density."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import ArtistAnimation
from study import BLUE, VERMILION, Study, draw_histogram, draw_rings, draw_snapshot

import fpcloak as fp

study = Study("paper_figures", __doc__)
case = study.fixed_step_case("paper.toml")
cloaked = study.simulate("cloaked", case)
empty = study.simulate("empty", case.updated({"cloak.kind": "none", "particles.seed": 1}))
fem = fp.solve(case, study.output / "elements").fem

# Evaluating is collective, so every rank does it, and only then does rank 0 draw.
x = np.linspace(-0.5, 0.5, study.pick(40, 200, 300))
curves = [fem.arrival_at(x, time) for time in case.times]
frame_times = np.geomspace(0.01, 1, study.pick(3, 30, 60))
frames = [fem.density_at(np.stack(np.meshgrid(x, x), axis=-1), time) for time in frame_times]


def figure_1():
    """A square grid of free space, and where the cloak's map takes it."""
    figure, pair = plt.subplots(1, 2, figsize=(6.6, 3.3), sharey=True)
    along = np.linspace(-0.5, 0.5, 2001)
    lines = [along + 1j * level for level in np.linspace(-0.475, 0.475, 20)]
    for z in lines + [1j * line for line in lines]:
        mapped = z / abs(z) * case.cloak.map(abs(z))
        for axes, curve in zip(pair, (z, mapped), strict=True):
            axes.plot(curve.real, curve.imag, color=BLUE, linewidth=0.5)
    draw_rings(pair[1], case)
    pair[0].set(xlim=(-0.5, 0.5), aspect="equal", xlabel="x", ylabel="y", title="free space")
    pair[1].set(ylabel="", title="after the map")
    return figure


def figure_2():
    figure, grid = plt.subplots(3, 4, figsize=(10, 7.6))
    for moment, time in enumerate(case.times):
        draw_snapshot(grid[0, moment], empty, moment)
        draw_snapshot(grid[1, moment], cloaked, moment)
        axes = grid[2, moment]
        draw_histogram(axes, empty, moment, color="0.45", fmt="s", label="no core, particles")
        draw_histogram(axes, cloaked, moment, color=VERMILION, label="cloaked, particles")
        axes.axhline(empty.free.absorbed[moment], color="k", ls="--", lw=1, label="no core, exact")
        axes.plot(x, curves[moment], color=BLUE, label="cloaked, finite elements")
        if curves[moment].max() < 1e-3:
            axes.set_ylim(-0.01, 0.01)
        for row, letters in enumerate(("abcd", "efgh", "ijkl")):
            grid[row, moment].set_title(f"({letters[moment]})  t = {time:g}", loc="left")
    for axes in grid[:, 1:].flat:
        axes.set_ylabel("")
    figure.legend(*grid[2, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def animation():
    figure, axes = plt.subplots(figsize=(4.4, 3.7))
    scale = {"origin": "lower", "extent": (-0.5, 0.5, -0.5, 0.5), "vmin": 0, "vmax": 5}
    artists = [
        [axes.imshow(frame, **scale), axes.text(-0.47, -0.47, f"t = {time:.3f}", color="w")]
        for time, frame in zip(frame_times, frames, strict=True)
    ]
    draw_rings(axes, case)
    figure.colorbar(artists[0][0], label="P", extend="max")
    return ArtistAnimation(figure, artists, interval=120)


if fp.is_root():
    study.save(figure_1(), "figure_1")
    study.save(figure_2(), "figure_2")
    animation().save(study.output / "density.gif", writer="pillow", dpi=100)
    study.record(
        {
            "times": case.times,
            "absorbed_free": empty.free.absorbed,
            "absorbed_elements": fem.absorbed,
            "absorbed_particles": cloaked.particles.absorbed,
            "absorbed_particles_free": empty.particles.absorbed,
            "entered_core": cloaked.particles.entered_core,
        }
    )
