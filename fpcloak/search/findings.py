"""What one part of the data says of a finished fit."""

from dataclasses import dataclass, field

from fpcloak.model.answers.fitted import FittedJumps, FittedValues, FitTest, Histogram

# An ordinary solve checks so many conditions, at the times by which these shares had been seen.
CHECKED_CONDITIONS, CHECKED_SHARES = 3, (0.1, 0.5, 0.9)


@dataclass(frozen=True, eq=False)
class Findings:
    """These are some data's ``tests`` of fit, of which the first gives the deviance.

    They are ``confirmed`` if an ordinary solve predicts what the fit did. ``reading`` has sentences
    on what was assumed.
    """

    tests: list[FitTest]
    confirmed: bool
    warnings: list[str]
    reading: list[str] = field(default_factory=list)
    histograms: list[Histogram] = field(default_factory=list)
    measured: list[FittedValues] = field(default_factory=list)
    jumps: list[FittedJumps] = field(default_factory=list)
