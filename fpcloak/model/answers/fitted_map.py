"""What a fit says of a map whose values were free."""

from dataclasses import dataclass

from fpcloak.arrays import Array, Flags


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedMap:
    """A fitted map of D or U with its error. Its arrays are laid out as the case's matrix is.

    Attributes
    ----------
    values
        D or U at each node, and NaN in the map's gaps.
    points
        The place of each node, with its coordinates along a last axis.
    error
        The standard error of ln D, which is the relative error of D, or that of U in kT. It covers
        the noise of the data, the bias of smoothing, and features that the data cannot see.
    stderr
        The same in the unit of the values.
    determined
        Whether the data determine each value: its error is under half that without any data.
    is_diffusivity
        Whether it is a map of D, and not of U.
    roughness, is_roughness_given
        The weight of the penalty on its roughness, and whether that came from the user.
    effective_parameters
        The number of independent values that the data have fixed.
    """

    values: Array
    points: Array
    error: Array
    determined: Flags
    is_diffusivity: bool
    roughness: float
    is_roughness_given: bool
    effective_parameters: float

    @property
    def stderr(self) -> Array:
        return self.error * self.values if self.is_diffusivity else self.error
