"""This module reads the cells of one line of a table, as people and programs write them."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence

from fpcloak.errors import InputError

# In order of precedence. A space stands for any run of white space.
SEPARATORS = (";", "\t", "|", ",", " ")

# Fortran writes 1.0D+00, and drops the letter of a long exponent: 1.0-100.
_NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)([edq][+-]?\d+)?|\d*\.\d+[+-]\d{3}|nan|inf|infinity)", re.I
)
_WORD = re.compile(r"[^\W\d](?<![\w./].)(?!an?\b|/a\b)", re.I)  # but not NaN or N/A
_EXPONENT = re.compile(r"(?<=[\d.])([dq]|(?=[+-]))", re.I)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GAPS = frozenset({"", "na", "n/a", "#n/a", "#nv", "--", "null", "none"})
_SPREADSHEET_ERROR = r"#[A-Z/0]+[!?]|#N/?[AV]|#{3,}"
_COMMENT = re.compile(rf"(?!({_SPREADSHEET_ERROR})([,;|\t]|$| +[-+.\d]))\s*(#|%|!|//|```)")
_REMARK = re.compile(rf"(?<=[\d.])\s*(?!{_SPREADSHEET_ERROR})(#|!|//|%\s*[^\W\d]).*")
# What follows a name: a unit in brackets, COMSOL's "@ t=0", or a bare unit as in "r / um".
_BRACKETS = r"\(.*\)|\[.*\]|@.*"
_BARE_UNIT = r"(?<=\w)[ /_]+(in )?[nuμmc]?m(\^?2)?([/_]s)?$"
_QUALIFIERS = r"(?:\s+(?:\([^)]*\)|\[[^]]*\]|@ \S+(?:(?<=,) \S+)*))*"
_NAME_AMONG_SPACES = re.compile(rf"\S+{_QUALIFIERS}")
_NAME_WITH_NO_BREAK_SPACES = re.compile(rf"[^ \t]+{_QUALIFIERS}")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def split(line: str, separator: str) -> list[str]:
    """Return the cells of a line, without the spaces or quotes around them."""
    if '"' not in line:
        return line.split() if separator == " " else [c.strip() for c in line.split(separator)]
    text = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def without_remark(line: str) -> str:
    """Return the line up to any comment that follows a number."""
    return _REMARK.sub("", line)


def filled(cells: Sequence[str]) -> int:
    """Return how many cells there are, without the empty ones at the end."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)


def number(cell: str) -> float | None:
    """Return the number in a cell, with a decimal point or comma, or None if it holds none."""
    try:  # most numbers need no pattern, which counts in a map
        if "_" not in cell:
            return float(cell.replace(",", "."))
    except ValueError:
        pass
    text = cell.lstrip("'").replace("−", "-")
    if not _NUMBER.fullmatch(text):
        return None
    return float(_EXPONENT.sub("e", text.replace(",", ".")))


def is_gap(cell: str) -> bool:
    """Return whether a cell is empty, or says that its value is missing, as NA does."""
    return cell.casefold() in _GAPS


def looks_like_data(cell: str) -> bool:
    """Return whether a cell is a number, or begins as a number or a spreadsheet's error does."""
    return bool(re.match(r"['+−-]?[.,]?\d|#|\*\*", cell)) or number(cell) is not None


def numbers_in(text: str) -> int:
    """Return how many words of a text are numbers, whatever separates them."""
    return sum(number(word) is not None for word in re.split(r'[;|,\s"]+', text))


def has_words(line: str) -> bool:
    return bool(_WORD.search(line))


def is_run_together(cell: str) -> bool:
    """Return whether a cell holds several numbers, as it does if its line was split wrongly."""
    return number(cell) is None and looks_like_data(cell) and numbers_in(cell) > 1


def bare_name(cell: str) -> str:
    """Return a column's name without unit, case or punctuation: ``D_r (m²/s)`` gives ``dr``."""
    name = re.sub(_BRACKETS, "", normal(cell)).strip().casefold()
    return re.sub(r"[\W_]", "", re.sub(_BARE_UNIT, "", name))


def normal(text: str) -> str:
    """Return text with one form of each sign: a plain space for a no-break one, and 2 for ²."""
    return unicodedata.normalize("NFKC", text)


def places_named(names: Sequence[str], wanted: str) -> list[int]:
    """Return the places of the columns that a user may mean by the name ``wanted``.

    A unit or a time that is given in it must not differ from theirs.
    """
    spelled = [
        place for place, name in enumerate(names) if normal(name).split() == normal(wanted).split()
    ]
    if spelled:
        return spelled
    unit, conditions = _qualifiers(wanted)
    places = []
    for place, name in enumerate(names):
        if bare_name(name) == bare_name(wanted):
            its_unit, its_conditions = _qualifiers(name)
            if conditions <= its_conditions and (unit == its_unit or not (unit and its_unit)):
                places.append(place)
    return places


def _qualifiers(name: str) -> tuple[str, set[tuple[str, float | str]]]:
    """Return the unit and the conditions in a column's name.

    ``D (m^2/s) @ t=1.0`` gives ``m2/s`` and {(t, 1)}.
    """
    name, _, after = normal(name).casefold().partition("@")
    unit = re.sub(r"[][()^*\s]", "", "".join(re.findall(_BRACKETS, name)))
    conditions: set[tuple[str, float | str]] = set()
    for condition in re.sub(r"\s", "", after).split(",") if after else ():
        parameter, _, text = condition.partition("=")
        conditions.add((parameter, text if (value := number(text)) is None else value))
    return unit, conditions


def header_readings(line: str, separator: str) -> Iterator[tuple[list[str], bool]]:
    """Yield each way to read a line as names, with whether it is split just as the rows are."""
    written = re.sub(r"\s#\s.*", "", re.sub(r"^\s*(#|%|!|//)+ *", "", line))
    text = normal(written)
    for names in dict.fromkeys([text, re.sub(r"^[\w ]+[:=]\s*", "", text)]):  # "columns: r, …"
        for mark in dict.fromkeys([separator, *SEPARATORS]):
            yield split(names, mark), mark == separator != " "
        yield re.split(r"\s{2,}|\t", names.strip()), False
        yield _NAME_AMONG_SPACES.findall(names), False
    yield list(map(normal, _NAME_WITH_NO_BREAK_SPACES.findall(written))), False


def check_decimal_marks(texts: list[str], lines: list[int], where: str, separator: str) -> None:
    """Refuse the cells of these lines if 1,234 could be a thousand or a little over one."""

    def ambiguous(text: str, reason: str) -> InputError:
        line = lines[texts.index(text) * len(lines) // len(texts)]
        return InputError(f"{where} {line}: {text!r} is ambiguous, because {reason}.")

    marked = {mark: [text for text in texts if mark in text] for mark in ".,"}
    if marked["."] and marked[","]:
        raise ambiguous(
            min(marked.values(), key=len)[0],
            "the file has both decimal points and commas. Use one decimal mark and no thousands "
            "separator",
        )
    # Where semicolons separate the columns, a point may well separate thousands.
    candidates = marked[","] or (marked["."] if separator == ";" else [])
    if candidates and all(map(_THOUSANDS.fullmatch, candidates)):
        raise ambiguous(
            candidates[0],
            "its mark may separate decimals or thousands. Write it with an exponent, such as "
            "1.5e0 or 1.5e3",
        )
