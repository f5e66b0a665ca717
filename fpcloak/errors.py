"""The failures that a user can act on. Each knows its exit status."""


class FpcloakError(Exception):
    """The base of all errors that carry a message for the user. They are raised on all ranks.

    Attributes
    ----------
    exit_status
        The status with which the ``fpcloak`` command ends on this error.

    Examples
    --------
    >>> import fpcloak as fp
    >>> try:
    ...     fp.Box(size=-1)
    ... except fp.FpcloakError as error:
    ...     print(type(error).__name__, error.exit_status)
    InputError 2
    """

    exit_status = 3


class InputError(FpcloakError, ValueError):
    """A case, a file or an argument is wrong. The message names it and the remedy.

    Examples
    --------
    >>> import fpcloak as fp
    >>> try:
    ...     fp.Source("point")
    ... except fp.InputError as error:
    ...     print(error)
    A point source needs source.position, such as [0.0, 0.4].
    """

    exit_status = 2


class NotOnAGridError(InputError):
    """A medium cannot be put on its image's grid, and needs a mesh."""


class NotPeriodicError(InputError):
    """The medium does not join up across the periodic walls of one ``axis``."""

    axis: int


class InstallationError(FpcloakError, RuntimeError):
    """A library, the compiler or the MPI launcher is missing or does not fit.

    The command ``fpcloak doctor`` checks each of them.

    Examples
    --------
    >>> import fpcloak as fp
    >>> try:
    ...     result = fp.solve(fp.Case(box=fp.Box(dimension=1)))
    ... except fp.InstallationError as error:
    ...     print("Mend the installation:", error)
    """

    exit_status = 2


class ComputationError(FpcloakError, RuntimeError):
    """Valid input could not be computed or stored.

    Examples
    --------
    >>> import fpcloak as fp
    >>> try:
    ...     result = fp.solve(fp.Case(box=fp.Box(dimension=1)), "line")
    ... except fp.ComputationError as error:
    ...     print("Skipped:", error)
    """


class UnfitMesh(Exception):
    """The mesh cannot carry the case. Whoever catches it names the mesh, and adds this reason."""
