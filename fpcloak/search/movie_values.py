"""Check a movie against its case, and predict its pixels for a fit."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.repeated.frames import frame_solver, movie_mesh, spread_by
from fpcloak.fem.repeated.pixel_systems import Pixelation
from fpcloak.inputs.conditions import condition_columns
from fpcloak.inputs.movie_data import Frames, Movie
from fpcloak.model.answers.fitted import FitTest
from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given
from fpcloak.search.measurement import Measurement, Run
from fpcloak.search.movie_layout import MovieLayout
from fpcloak.search.movie_noise import MovieNoise, VarianceLaw, with_flicker
from fpcloak.search.movie_pictures import pictures_of
from fpcloak.search.movie_start import start_of

# A first frame may leave this share of the medium unseen without a warning.
_FEW_UNSEEN = 0.05
# From a spread √(2Dt) of so many pixels on, a first frame's pixels bias D by under 1%.
_LEAST_SPREAD = 1.0
# The test of fit lets the model be off by this part of how much its pixels vary.
_MODEL_ERROR = 1e-3


@dataclass(eq=False)
class MovieMesh:
    """A movie's mesh suits the case ``near``. ``echo`` is noise like that of the first frame.

    A ``finer`` grid is dear, so it is solved only at ``near``. What it changes there is the
    ``correction`` of all other cases.
    """

    pixelation: Pixelation
    near: Case
    finer: Pixelation | None = None
    echo: Array | None = None
    correction: Array | None = None

    def follows(self, case: Case) -> bool:
        return self.pixelation.fixed.follows(case)


class MovieValues(Measurement):
    """A movie's places are the pixels that show the medium, and that some frame has.

    If the first frame is the source, the times of the others count from it.
    """

    kind, label, is_costly = "movie", "mean of a frame", True

    def __init__(self, movie: Movie, case: Case) -> None:
        condition_columns(movie.conditions, case.parameters)
        frames, self.name = movie.read(case.box.dimension), movie.name
        self._layout = layout = MovieLayout(movie, frames.values.shape[1:], case)
        values = np.where(layout.in_medium, layout.laid(frames.values), np.nan)
        self._start = start = start_of(movie, frames, values[0], layout, case)
        self._check_changes(case, frames)
        times = frames.times - frames.times[0] if start else frames.times
        is_fitted = (times > 0) & np.isfinite(values).reshape(len(times), -1).any(axis=1)
        self._first, self._is_place = values[0], np.isfinite(values[is_fitted]).any(axis=0)
        self._check_pixels(case, times)
        sigma = self._first_sigma = None
        if frames.sigma is not None:
            laid = layout.laid(frames.sigma)
            sigma, self._first_sigma = laid[is_fitted][:, self._is_place], laid[0]
        fitted = values[is_fitted][:, self._is_place]
        self.runs = [Run(dict(movie.conditions), times[is_fitted], fitted, sigma)]
        self.reading = self._reading(frames, case)
        self._of_input = frames.warnings + layout.warnings(movie, case) + self._start_warnings(case)
        self.warnings = self._of_input
        self._noise = MovieNoise(moving=1.0, clumping=1.0)  # until it has been measured
        if start:
            self.layers = start.layers
        if start and not (start.is_density or case.is_fed):
            self.idle_keys = {
                "amplitude": "its first frame is the source, and so sets the scale. Leave it out, "
                "or state the case's source."
            }

    def _check_changes(self, case: Case, frames: Frames) -> None:
        """Refuse the changes of a case that a movie, or its first frame, cannot follow."""
        if case.changes_in_time and case.timetable.has_moving_bounds:
            raise InputError(
                f"box.bounds move, and the pixels of {self.name} cannot. Fit arrivals or a curve."
            )
        if self._start and case.changes_in_time and frames.times[0]:
            raise InputError(
                f"The first frame of {self.name} is the source, so it must be at the t = 0 of "
                f"the case's stages and formulas, and not at {frames.times[0]:g}. Count from 0."
            )

    def _check_pixels(self, case: Case, times: Array) -> None:
        if not (times > 0).any():
            start = "the first, which is the source" if self._start else "t = 0"
            raise InputError(f"{self.name} has no frame after {start}. Give later frames.")
        if not self._is_place.any():
            raise InputError(
                f"No pixel of {self.name} shows the medium, in a box that {case.box.extent_text}. "
                "Check its extent, and that its mask is true at the pixels to use."
            )
        if self._start and np.isnan(self._first).all():
            raise InputError(f"The first frame of {self.name} is the source, and has no pixels.")

    def _reading(self, frames: Frames, case: Case) -> str:
        run, size = self.runs[0], " × ".join(map(str, self._is_place.shape))
        sides = " × ".join(f"{side:.4g}" for side in self._layout.pixel)
        said = [f"Read {self.name}: {len(frames.times)} frames of {size} pixels, each {sides}"]
        said += frames.notes
        if self._start:
            said.append(f"the first, at t = {frames.times[0]:g}, is the source")
            if case.states:
                how = f"all '{case.source.state}'" if case.source.state else "in local equilibrium"
                said.append(f"its states are {how}")
        elif early := int((frames.times <= 0).sum()):
            said.append(f"{early} up to t = 0 left out")
        said.append(f"{run.values.shape[1]:,} pixels in {len(run.times)} frames are fitted")
        return "; ".join(said) + "."

    def _start_warnings(self, case: Case) -> list[str]:
        if not self._start or self._start.is_density:
            return []
        said = []
        if is_given(case.source.kind):
            said.append(f"The case's source plays no part: the first frame of {self.name} is that.")
        if (unseen := self._layout.unseen_share(case, np.isfinite(self._first))) > _FEW_UNSEEN:
            said.append(
                f"The first frame of {self.name} is the source, and shows only {1 - unseen:.0%} of "
                "the medium. The rest is taken to be as bright as the rim of what it shows."
            )
        return said

    def _pixel_warnings(self, case: Case) -> list[str]:
        """Return a warning if the fit rests on detail within the pixels of the first frame."""
        pixels = spread_by(case, case.times[-1]) / self._layout.pixel.max()
        if not self._start or pixels > _LEAST_SPREAD:
            return []
        return [
            f"In all of {self.name}, particles spread over only {pixels:.2g} pixels. Its first "
            "frame does not show where in a pixel they start, so D may be far too high. Take a "
            "longer movie, or smaller pixels."
        ]

    def prepared(self, case: Case) -> Case:
        """Return the case with the source that it needs, and on its image's grid if it can be.

        A mesh would spend its cells on the corners of the staircase, which no pixel shows.
        """
        case = self._start.prepared(case) if self._start else case
        try:
            return case.updated({"fem.image_grid": True}) if case.fem.image_grid is None else case
        except InputError:  # it has no image, or one that needs a mesh
            return case

    def mesh(self, case: Case, finer: int) -> MovieMesh:
        if self._start and _resets(case):
            raise InputError(
                f"source.reset needs a source to return to, and the first frame of {self.name} "
                "takes its place. State the case's source, and set from_first_frame=False."
            )

        def made(steps: int) -> Pixelation:
            return movie_mesh(case, self._layout.borders, steps, for_any_start=bool(self._start))

        if case.voxels and finer:
            return MovieMesh(made(0), case, made(finer))
        return MovieMesh(made(finer), case)

    def predict(self, mesh: MovieMesh, case: Case, times: Array) -> Array:
        if not times[0] > 0:
            raise InputError(
                f"The delay is not before the first fitted frame of {self.name}, at t = "
                f"{self.runs[0].times[0]:g}. Lower the delay, or leave out the frames before it."
            )
        if mesh.finer and mesh.correction is None:
            near = mesh.near, self._times_of(mesh.near), mesh.echo
            mesh.correction = self._on(mesh.finer, *near) - self._on(mesh.pixelation, *near)
        values = self._on(mesh.pixelation, case, times, mesh.echo)
        return values if mesh.correction is None else values + mesh.correction

    def _times_of(self, case: Case) -> Array:
        """Return the frames' times after the delay, which the case's last output time tells."""
        return self.runs[0].times + (case.times[-1] - self.runs[0].times[-1])

    def _on(self, pixelation: Pixelation, case: Case, times: Array, echo: Array | None) -> Array:
        with frame_solver(pixelation, case) as solver:
            if not self._start:
                return solver.of_source(times)[:, self._is_place]
            layers = self._start.predicted(solver, times, echo, self.needs_offset)
            return layers[..., self._is_place]

    def relative_sigma(self, run: Run, fitted: Array) -> Array | None:
        return np.sqrt(VarianceLaw.of(run.values, fitted)(fitted)) if run.sigma is None else None

    def _frames(self, values: Any) -> Array:
        """Return values […][place] as […][x][y][z], with NaN at the other pixels."""
        frames = np.full((*np.shape(values)[:-1], *self._is_place.shape), np.nan)
        frames[..., self._is_place] = values
        return frames

    def _residuals(self, fitted: Array) -> tuple[Array, Array]:
        """Return the residuals and the sigma that weighs them, as frames."""
        run = self.runs[0]
        sigma = self.relative_sigma(run, fitted) if run.sigma is None else run.sigma
        return self._frames(run.values - fitted), self._frames(sigma)

    def _variances(self, fitted: Array, noise: MovieNoise) -> Array:
        """Return the variances of the first frame and then of the fitted ones, with 0 at gaps.

        A stated sigma is raised if the residuals are larger.
        """
        run = self.runs[0]
        values = np.array([self._first, *self._frames(fitted + 0 * run.values)])
        if run.sigma is None:
            return noise.level * np.nan_to_num(VarianceLaw.of(run.values, fitted).unbounded(values))
        excess = max(noise.level * np.nanmean(((run.values - fitted) / run.sigma) ** 2), 1.0)
        sigma = np.array([self._first_sigma, *self._frames(run.sigma)])
        return np.where(np.isnan(values), 0, excess * sigma**2)

    def knowing_noise(self, mesh: MovieMesh, run: Run, fitted: Array) -> MovieMesh:
        """Return the mesh with an echo of the first frame's own noise.

        Least squares would favour a medium that smooths that away. What moves with the particles
        is a true part of the source, and needs no echo.
        """
        if not self._start:
            return mesh
        with frame_solver(mesh.pixelation, mesh.near) as solver:
            noise = MovieNoise.of(*self._residuals(fitted), solver, run.times, from_a_frame=True)
        variances = (1 - noise.moving) * noise.clumping * self._variances(fitted, noise)[0]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], variances.shape)
        echo = np.where(np.isnan(self._first), np.nan, signs * np.sqrt(variances))
        return replace(mesh, echo=echo) if variances.any() else mesh

    def score_covariance(
        self, mesh: MovieMesh, case: Case, times: Array, slopes: Array, fitted: Array
    ) -> Array:
        self.warnings = self._of_input + self._pixel_warnings(case)
        residuals, sigma = self._residuals(fitted)
        weights = np.nan_to_num(self._frames(np.moveaxis(slopes, 2, 1)))
        weights, kept = np.insert(weights, 0, 0, axis=0), slice(0 if self._start else 1, None)
        with frame_solver(mesh.pixelation, case) as solver:
            self._noise = MovieNoise.of(residuals, sigma, solver, times, bool(self._start))
            carried = solver.carried_back(weights[kept], np.r_[0, times][kept])
        weights[0] = -carried[0]  # the first frame's noise goes into the model, and not the data
        variances = self._variances(fitted, self._noise)[kept]
        covariance = self._noise.covariance(weights[kept], carried, variances)
        return with_flicker(covariance, weights[1:], residuals)

    def test(self, run: Run, fitted: Array) -> FitTest:
        residuals, sigma = self._residuals(fitted)
        model_error = _MODEL_ERROR * np.nanstd(run.values) / np.nanmedian(sigma)
        # Noise that moves is larger than the residuals, where the first frame shows much of it.
        sigma = sigma * (1.0 if self.has_sigma else np.sqrt(max(self._noise.level, 1)))
        return self._noise.test(residuals / sigma, bool(self._start), self.has_sigma, model_error)

    def pictures(self, run: Run, fitted: Array) -> dict[str, Array]:
        residuals, sigma = self._residuals(fitted)
        observed = self._frames(run.values)
        return pictures_of(observed, residuals, sigma, run.times, self._layout.borders)

    @property
    def digest(self) -> str:
        """Return a short name for the frames, for where they lie, and for how they start."""
        digest = hashlib.sha256(super().digest.encode())
        for part in (self._is_place, *self._layout.borders, self._first if self._start else 0):
            digest.update(np.asarray(part, float).tobytes())
        return digest.hexdigest()[:16]


def _resets(case: Case) -> bool:
    """Return whether particles are reset in any state or stage."""
    timetable = case.timetable if not case.is_static else None
    return bool(timetable and any(timetable.reset(*key) for key in timetable.sample_keys))
