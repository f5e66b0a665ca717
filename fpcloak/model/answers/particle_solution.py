"""The answer of the particles."""

from dataclasses import dataclass, field

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.answers.mass_fractions import Passages
from fpcloak.model.answers.particle_records import Tracks, Visits
from fpcloak.model.answers.supplied import Supplied


@dataclass(frozen=True, kw_only=True, eq=False)
class ParticleSolution(Passages):
    """The answer to a case by particles.

    Attributes
    ----------
    arrival
        The bin means of Π, as [time][bin]. Π is the mass that the bottom wall has absorbed, per
        length or area and scaled so that its mean over the wall is that wall's fraction. In 3D it
        is averaged over z, and in 1D it is 0.
    arrival_map
        The bin means of Π as [time][x] in 2D, and as [time][x][z] in 3D.
    absorbed
        The fraction A(t) that all sinks together have taken by each output time.
    absorbed_by_wall
        The fraction that each sink has taken by each output time, by the sink's name.
    trapped
        The fraction that a singular cloak's ring holds at each output time.
    in_core
        The fraction in the cloak's core at each output time.
    arrival_stderr
        The standard error of ``arrival``.
    entered_core
        The fraction that has touched or entered the core by each output time.
    sealed
        The fraction that starts where no sink can be reached, or None in a radial medium.
    passage
        The ``Passage`` of each sink, from the arrivals by the last output time.
    curves
        The table against time that ``absorbed_at`` and ``rate_at`` interpolate.
    amount
        The scale of the amounts. It is 1 where they are fractions.
    absorbed_stderr
        With a reservoir, the standard error of each sink's amount at each output time.
    permeation
        With a reservoir, each sink's ``Permeation``. There is then no ``passage``.
    signals
        The signal of each probe at each output time, by the probe's name.
    signal_curves
        The table against time that ``signal_at`` interpolates.
    signal_stderr
        The standard error of ``signals``.
    in_state
        The amount in each state at each output time, by the state's name. It is empty for a case
        without states.
    in_state_stderr
        With a reservoir, the standard error of ``in_state``.
    supplied_arrival_stderr
        With a reservoir, the standard error of ``arrival``.
    curve_stderr
        With a reservoir, the standard error of each sink's curve, and under ``""`` of their sum.
    signal_curve_stderr
        The standard error of each of the ``signal_curves``.
    largest_weights
        The largest size of each probe's weight.
    grain
        With a reservoir, the most that one particle adds to an amount at each output time, as a
        share of ``amount``.
    signal_grain
        The same for the further particles behind the signals and ``supplied``.
    supplied
        What reservoirs have put into the box, as an ``amount`` at each ``position`` from the output
        time ``stage`` on. It is on rank 0 only.
    rate_by_wall
        An empty table, since particles have no rate at an instant. Use ``rate_at``.
    count
        The number of particles.
    steps
        The number of steps that they took together.
    unstable_steps
        The number of updates of an underdamped velocity that amplified it.
    threads
        The number of threads that ran them.
    revision
        The revision of the oldest code that ran any of them.
    tracks
        The ``fate``, ``exit_time``, ``exit_position``, ``core_entry_time`` and ``snapshots`` of
        each kept particle, on rank 0 only. NaN marks what did not happen. With states, its
        ``states`` number the state of each particle at each output time, or are −1.
    visits
        Where some further particles spent their time, or None.
    seconds
        The time that the computation took, in seconds.
    warnings
        What limits this answer, in words.

    Examples
    --------
    >>> import fpcloak as fp
    >>> few = fp.ParticleSettings(count=2000)
    >>> empty = fp.Case(cloak=fp.NoCloak(), times=[0.1, 0.5], particles=few)
    >>> particles = fp.simulate(empty).particles
    >>> particles.count, particles.tracks.snapshots.shape
    (2000, (2, 2000, 2))
    """

    entered_core: Array
    count: int
    steps: int
    unstable_steps: int
    threads: int
    seconds: float
    sealed: float | None = None
    revision: int = 1
    absorbed_stderr: dict[str, Array] = field(default_factory=dict)
    signal_stderr: dict[str, Array] = field(default_factory=dict)
    in_state_stderr: dict[str, Array] = field(default_factory=dict)
    supplied_arrival_stderr: Array | None = field(default=None, repr=False)
    curve_stderr: dict[str, Array] = field(default_factory=dict, repr=False)
    signal_curve_stderr: dict[str, Array] = field(default_factory=dict, repr=False)
    largest_weights: dict[str, float] = field(default_factory=dict)
    grain: Array | None = None
    signal_grain: Array | None = None
    supplied: Supplied | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    tracks: Tracks | None = None
    visits: Visits | None = None

    def stderr(self, fraction: Array) -> Array:
        """Return the binomial standard error of a part of the source's amount.

        With a reservoir, use ``absorbed_stderr`` instead.

        Parameters
        ----------
        fraction
            A number from 0 to ``amount`` or an array of them, such as ``absorbed``.

        Examples
        --------
        >>> import fpcloak as fp
        >>> few = fp.ParticleSettings(count=2000)
        >>> empty = fp.Case(cloak=fp.NoCloak(), times=[0.1, 0.5], particles=few)
        >>> fp.simulate(empty).particles.stderr(0.5).round(4)
        np.float64(0.0112)
        """
        if self.absorbed_stderr:
            raise InputError("With a reservoir, amounts are not counts. Use absorbed_stderr.")
        return np.sqrt(np.maximum(fraction * (self.amount - fraction), 0) / self.count)

    @property
    def arrival_stderr(self) -> Array:
        if self.supplied_arrival_stderr is not None:
            return self.supplied_arrival_stderr
        bins = self.arrival.shape[1]
        return bins * self.stderr(self.arrival / bins)
