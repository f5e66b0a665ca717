"""What a report holds, whether it is of a case, a result, a transport, a search or a sweep.

``terminal`` turns a ``Report`` into text, and ``pages`` into HTML.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fpcloak.model.answers.sensitivity import SensitivityField

# An animation has so many frames by default, and shows so many in a second.
FRAMES, FRAMES_PER_SECOND = 60, 12

type Table = list[list[str]]


@dataclass(frozen=True)
class Section:
    """A table under a heading, with a note. A page hides the ``folded`` section until asked."""

    heading: str
    rows: Table
    note: str = ""
    folded: "Section | None" = None


@dataclass(frozen=True)
class Image:
    """An image is a drawn panel or legend. It stands here so that a page needs no Matplotlib."""

    url: str
    inches: float
    is_key: bool = False


@dataclass(frozen=True, kw_only=True)
class Report:
    """The words and tables about a ``subject``, for which ``figures`` has the plots.

    ``body`` has the sections, and the names of the plots that a page shows between them. The other
    plots follow, and last the ``sensitivity`` of a goal, if there is one. ``reading`` says what was
    read from files, which a page says under the medium instead.
    """

    subject: Any
    title: str
    warnings: Sequence[str]
    verdict: str | None = None
    verdict_lines: Sequence[str] = ()
    reading: Sequence[str] = ()
    body: Sequence[Section | str] = ()
    method_lines: Sequence[str] = ()
    sensitivity: tuple[SensitivityField, str] | None = None

    @property
    def case(self) -> Any:
        return getattr(self.subject, "case", self.subject)
