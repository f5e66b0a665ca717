"""The failures that a user can act on. Each knows its exit status."""


class FpcloakError(Exception):
    """Base of the errors that carry a message for the user."""

    exit_status = 3


class InputError(FpcloakError, ValueError):
    """A case, a file or an argument is wrong. The message names it and the remedy."""

    exit_status = 2


class NotPeriodicError(InputError):
    """The medium does not join up across the periodic walls of one ``axis``."""

    axis: int


class InstallationError(FpcloakError, RuntimeError):
    """A library, the compiler or the MPI launcher is missing or does not fit."""

    exit_status = 2


class ComputationError(FpcloakError, RuntimeError):
    """Valid input could not be computed or stored."""


class UnfitMesh(Exception):
    """The mesh cannot carry the case. Whoever catches it names the mesh, and adds this reason."""
