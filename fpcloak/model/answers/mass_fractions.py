"""What every answer has: where the mass is, and when it reaches each sink."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.answers.passage import ArrivalCurves, Passage
from fpcloak.model.answers.permeation import Permeation


@dataclass(frozen=True, kw_only=True, eq=False)
class MassFractions:
    """Where the mass is at each output time, as amounts, which by default are fractions.

    They are to be measured against ``amount``: the source's, or with a reservoir the largest that
    is in the box or has passed a sink by the last output time.

    ``arrival_map`` holds the bin means of Π on the bottom wall: [time][x] in 2D and [time][x][z]
    in 3D. Its mean over the wall is the fraction that this wall has absorbed.
    """

    arrival_map: Array
    absorbed_by_wall: dict[str, Array]
    trapped: Array
    in_core: Array
    amount: float = 1.0

    @property
    def arrival(self) -> Array:
        """The bin means of Π(x;t), as [time][bin]. In 3D they are averaged over z."""
        return self.arrival_map if self.arrival_map.ndim == 2 else self.arrival_map.mean(axis=2)

    @property
    def absorbed(self) -> Array:
        """The fraction A(t) that all sinks together have taken by each output time."""
        return sum(self.absorbed_by_wall.values(), np.zeros_like(self.trapped))


@dataclass(frozen=True, kw_only=True, eq=False)
class Passages(MassFractions):
    """An answer with each sink's first passage, which a result of version 0.1.0 may lack.

    ``rate_by_wall`` [1/time] is the derivative of ``absorbed_by_wall``: the first-passage density.
    """

    rate_by_wall: dict[str, Array] = field(default_factory=dict)
    passage: dict[str, Passage] = field(default_factory=dict)
    curves: ArrivalCurves | None = field(default=None, repr=False)
    permeation: dict[str, Permeation] = field(default_factory=dict)
    signals: dict[str, Array] = field(default_factory=dict)
    signal_curves: ArrivalCurves | None = field(default=None, repr=False)
    in_state: dict[str, Array] = field(default_factory=dict)

    def absorbed_at(self, time: ArrayLike, sink: str | None = None) -> Array:
        """Return the amount that a sink has taken by each of any times.

        That of a reservoir is net, and so is negative while it supplies.

        Parameters
        ----------
        time
            One time [time] or an array of them. They need not be output times.
        sink
            The name of one of ``case.sinks``. By default all sinks count together.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> fem.absorbed_at([0.25, 0.5], "right").round(3)
        array([0.315, 0.629])
        """
        return self._curves().at(time, sink, derivative=False)

    def rate_at(self, time: ArrayLike, sink: str | None = None) -> Array:
        """Return the first-passage density [1/time] of a sink at each of any times.

        Parameters
        ----------
        time
            One time [time] or an array of them. They need not be output times.
        sink
            The name of one of ``case.sinks``. By default all sinks count together.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> fem.rate_at([0.25, 0.5]).round(2)
        array([1.66, 0.91])
        """
        return self._curves().at(time, sink, derivative=True)

    def signal_at(self, time: ArrayLike, probe: str) -> Array:
        """Return the signal ∫ weight·P of a probe, or the mass in a region, at each of any times.

        Parameters
        ----------
        time
            One time [time] or an array of them. They need not be output times.
        probe
            The name of a probe, of a region or of a label.

        Examples
        --------
        >>> import fpcloak as fp
        >>> closed = fp.Box(bounds=[[0, 1]], right="reflecting")
        >>> case = fp.Case(box=closed, probes={"position": "x"}, times=[0.5])
        >>> fp.solve(case).fem.signal_at([0.05, 0.5], "position").round(3)
        array([0.252, 0.497])
        """
        if self.signal_curves is None:
            raise InputError(
                f"This result has no signal '{probe}'. Add it to [probes] or name a region so, and "
                "run the case again."
            )
        return self.signal_curves.at(time, probe, derivative=False)

    def _curves(self) -> ArrivalCurves:
        if self.curves is None:
            raise InputError("This result was stored without curves against time. Run it again.")
        return self.curves


@dataclass(frozen=True, kw_only=True, eq=False)
class FreeSolution(MassFractions):
    """The answer for the same case without its cloak, or for the plain box if it has none.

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
    amount
        The scale of the amounts above. It is 1 where they are fractions.
    mean_arrival_time
        The mean time [time] of all that is ever absorbed, or None if nothing is.
    warnings
        What limits this answer, in words.
    error_estimate
        The estimated largest error of ``arrival`` and the fractions, or None for a closed form.

    Examples
    --------
    >>> import fpcloak as fp
    >>> drifting = fp.Case(box=fp.Box(bounds=[[0, 1]]), medium=fp.Medium(drift=5))
    >>> round(fp.solve(drifting).free.mean_arrival_time, 3)  # without the drift: L²/2D
    0.5
    """

    mean_arrival_time: float | None
    warnings: tuple[str, ...] = ()
    error_estimate: float | None = None
