"""Turn the flags of ``fpcloak fit``, or a small TOML file, into data sets."""

from argparse import Namespace
from inspect import signature
from pathlib import Path
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.arrival_data import COLUMNS, Arrivals
from fpcloak.inputs.casefile import parse_value, parse_values, read_tables
from fpcloak.inputs.curve_data import CURVE_COLUMNS, Curve
from fpcloak.inputs.movie_data import Movie
from fpcloak.inputs.tracker_tables import USUAL_NAMES, holds_tracks
from fpcloak.inputs.trajectory_data import TrajectoryData

_TRACKS = "trajectories"
_KINDS: dict[str, Any] = {
    "arrivals": Arrivals,
    "curve": Curve,
    "movie": Movie,
    _TRACKS: TrajectoryData,
}
_OF_TRACKS = "scale", "lag", "noise", "dimension"
_OF_A_MOVIE = "times", "interval", "extent", "mask", "origin", "channel"
# The flags that describe one data set, with the kinds that take each.
_FLAGS = {
    "column": ("arrivals", "curve", _TRACKS),
    "condition": tuple(_KINDS),
    "sink": ("arrivals",),
    "width": ("arrivals",),
    "deadline": ("arrivals",),
    "window": ("arrivals",),
    "of": ("curve",),
    "sigma": ("curve", "movie"),
    **dict.fromkeys(_OF_A_MOVIE, ("movie",)),
    "interval": ("movie", _TRACKS),
    **dict.fromkeys((_TRACKS, *_OF_TRACKS, "ends_at_sinks"), (_TRACKS,)),
}
_MADE_BY = {
    "arrivals": "arrivals",
    "curve": "a curve, which needs --of",
    "movie": "a movie, which needs --times or --interval",
    _TRACKS: "trajectories",
}


def pairs(flag: str, given: list[str]) -> dict[str, str]:
    """Return what a repeated flag gives as NAME=VALUE."""
    found: dict[str, str] = {}
    for name, equals, value in (text.partition("=") for text in given):
        if not equals:
            raise InputError(f"{flag} {name} has no '='. See 'fpcloak COMMAND --help'.")
        if name.strip() in found:
            raise InputError(f"{flag} names {name.strip()} twice. Keep one.")
        found[name.strip()] = value.strip()
    return found


def data_of(options: Namespace) -> Any:
    """Return the data set that the flags describe, or those that a TOML file lists."""
    flags = [name for name in _FLAGS if getattr(options, name) not in (None, [])]
    if options.data.suffix.lower() == ".toml":
        if flags:
            raise InputError(
                f"{_flag(flags[0])} describes one data set. Say that in {options.data}."
            )
        return _listed_in(options.data)
    kind = _kind_of(options, flags)
    for flag in flags:
        if kind not in _FLAGS[flag]:
            raise InputError(
                f"{_flag(flag)} is for {_MADE_BY[_FLAGS[flag][0]]}, and not for {kind}."
            )
    columns = pairs("--column", options.column)
    constants = {
        name: checks.number(f"--condition {name}", parse_value(text))
        for name, text in pairs("--condition", options.condition).items()
    }
    if twice := constants.keys() & columns.keys():
        raise InputError(f"--column and --condition both set {min(twice)}. Keep one.")
    build = {"arrivals": _arrivals, "curve": _curve, "movie": _movie, _TRACKS: _tracks}[kind]
    return build(options, columns | constants)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _kind_of(options: Namespace, flags: list[str]) -> str:
    """Return the kind of data that the flags imply, or else that the table's columns show."""
    if "of" in flags or "times" in flags:
        return "curve" if "of" in flags else "movie"
    if any(_FLAGS[flag] == (_TRACKS,) for flag in flags):
        return _TRACKS
    is_named = "particle" in pairs("--column", options.column) or (
        options.column and options.interval
    )
    if all(_TRACKS in _FLAGS[flag] for flag in flags) and (is_named or holds_tracks(options.data)):
        return _TRACKS
    return "movie" if "interval" in flags else "arrivals"


def _arrivals(options: Namespace, columns: dict[str, Any]) -> Arrivals:
    named = {role: columns.pop(role) for role in COLUMNS if role in columns}
    if options.width is not None and named.setdefault("width", options.width) != options.width:
        raise InputError("--width and --column width both give the widths. Keep one.")
    window: Any = parse_values(options.window) if options.window else [None]
    return Arrivals(
        options.data,
        **named,
        sinks=pairs("--sink", options.sink),
        conditions=columns,
        deadline=options.deadline,
        window=window[0] if len(window) == 1 else window,
    )


def _curve(options: Namespace, columns: dict[str, Any]) -> Curve:
    named = {role: columns.pop(role) for role in CURVE_COLUMNS if role in columns}
    if options.sigma is not None:
        if "sigma" in named:
            raise InputError("--sigma and --column sigma both give the noise. Keep one.")
        named["sigma"] = parse_value(options.sigma)
    return Curve(options.data, options.of, **named, conditions=columns)


def _movie(options: Namespace, conditions: dict[str, Any]) -> Movie:
    given = {name: getattr(options, name) for name in (*_OF_A_MOVIE, "sigma")}
    readers: dict[str, Any] = {"times": parse_values, "extent": parse_values, "mask": str}
    read = {key: readers.get(key, parse_value)(text) for key, text in given.items() if text}
    return Movie(options.data, **read, conditions=conditions)


def _tracks(options: Namespace, columns: dict[str, Any]) -> TrajectoryData:
    named = {role: columns.pop(role) for role in USUAL_NAMES if role in columns}
    given = {name: getattr(options, name) for name in ("interval", *_OF_TRACKS)}
    named |= {name: parse_value(text) for name, text in given.items() if text}
    ends_at_sinks = bool(options.ends_at_sinks)
    return TrajectoryData(options.data, **named, conditions=columns, ends_at_sinks=ends_at_sinks)


def _listed_in(path: Path) -> list[Any]:
    """Return the data sets of a file with tables such as ``[[curve]]``, kind by kind."""
    found = []
    for kind, tables in read_tables(path, "list of data sets").items():
        if kind not in _KINDS:
            advice = checks.suggestion(kind, _KINDS)
            raise InputError(f"In {path}, '{kind}' is no kind of data set. {advice}")
        for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
            try:
                found.append(_data_set(_KINDS[kind], table, path.parent))
            except InputError as error:
                raise InputError(f"{path}, {kind} {number}: {error}") from error
    return found


def _data_set(kind: Any, table: Any, directory: Path) -> Any:
    """Return the data set of a table, whose ``file`` is the first argument of its class."""
    arguments = list(signature(kind).parameters.values())[1:]
    if not isinstance(table, dict):
        raise InputError('It must be a table, with keys such as file = "run.csv".')
    known = ["file", *(argument.name for argument in arguments)]
    if unknown := [key for key in table if key not in known]:
        raise InputError(f"'{unknown[0]}' is no key of it. {checks.suggestion(unknown[0], known)}")
    needed = ["file", *(each.name for each in arguments if each.default is each.empty)]
    if lacking := [key for key in needed if key not in table]:
        raise InputError(f"It lacks the key '{lacking[0]}'. Add it.")
    given = dict(table)
    for key in ("mask", "sigma") if kind is Movie else ():
        if isinstance(given.get(key), str):
            given[key] = directory / Path(given[key]).expanduser()
    return kind(given.pop("file"), **given)
