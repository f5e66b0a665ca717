"""What each command does. All ranks run them, and rank 0 speaks. Each returns its exit status."""

import warnings
from argparse import Namespace
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from fpcloak import api, long_time, path_sampling, search_api, sweeps
from fpcloak.cli.fit_data import data_of, pairs
from fpcloak.cli.parser import ANIMATION, PICTURE
from fpcloak.doctor import examine
from fpcloak.errors import InputError, InstallationError
from fpcloak.inputs.casefile import parse_setting, parse_value, parse_values, read_tables
from fpcloak.model.case import Case
from fpcloak.model.keys import with_changes
from fpcloak.report import pages
from fpcloak.report.background_report import BackgroundReport
from fpcloak.report.case_report import case_report
from fpcloak.report.contents import FRAMES_PER_SECOND
from fpcloak.report.terminal import as_text
from fpcloak.results.directory import REPORT
from fpcloak.runtime.files import atomic
from fpcloak.runtime.mpi import is_root, on_root, world
from fpcloak.search.linear_keys import is_linear
from fpcloak.user_result import Result, load, report_of
from fpcloak.user_trajectories import panels_of, save_msd, summary_of

_UNCONFIRMED = ("disagree", "undecided")
_PICTURE_KINDS = (".png", ".pdf", ".svg", ".html")


def _say(text: object) -> None:
    if is_root():
        print(text, flush=True)


def _tables(options: Namespace) -> dict[str, Any]:
    changes = {key: parse_value(text) for key, text in map(parse_setting, options.set)}
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        tables = on_root(world(), lambda: with_changes(read_tables(options.case), changes))
    for warning in caught:
        _say(f"Warning: {warning.message}")
    return tables


def _case(options: Namespace) -> Case:
    tables = _tables(options)
    return on_root(world(), lambda: Case.from_dict(tables))


def _running(options: Namespace) -> api.Options:
    return {
        "overwrite": options.overwrite,
        "threads": options.threads,
        "progress": not options.quiet,
    }


def _make_room(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {path.parent}: {error.strerror}. Choose another.") from error


def run_case(options: Namespace) -> int:
    result = getattr(api, options.command)(_case(options), options.output, **_running(options))
    _say(f"{result}\n\nWrote {options.output}")
    return 0


def compare(options: Namespace) -> int:
    report = BackgroundReport(options.worker)
    result = api.run("compare", _case(options), options.output, report=report, **_running(options))
    _say(f"{result}\n\nWrote {options.output / REPORT}")
    return int(result.verdict in _UNCONFIRMED)


def transport(options: Namespace) -> int:
    tables = _without_source(_tables(options))
    case = on_root(world(), lambda: Case.from_dict(tables))
    result = long_time.transport(
        case, options.output, options.across, options.method, **_running(options)
    )
    _say(f"{result}\n\nWrote {options.output / REPORT}")
    return int(result.verdict in _UNCONFIRMED)


def _without_source(tables: dict[str, Any]) -> dict[str, Any]:
    """Return the tables with a uniform source by default, which transport ignores.

    The usual default could get a case refused.
    """
    return {"source": {"kind": "uniform"}} | tables


def sweep(options: Namespace) -> int:
    vary = {key: parse_values(text) for key, text in map(parse_setting, options.vary)}
    tables = _without_source(_tables(options)) if options.transport else _tables(options)
    done = sweeps.sweep(
        tables,
        vary,
        options.output,
        options.method,
        transport=options.transport,
        **_running(options),
    )
    _say(f"{as_text(sweeps.sweep_report(done))}\n\nWrote {options.output / 'sweep.csv'}")
    return int(options.method == "compare" and any(r.verdict in _UNCONFIRMED for r in done.results))


def _searching(options: Namespace) -> dict[str, Any]:
    given = [f"{text}=" if is_linear(text) and "=" not in text else text for text in options.free]
    free = {key: parse_values(text) or None for key, text in pairs("--free", given).items()}
    shared = {name: getattr(options, name) for name in ("output", "starts", "method")}
    return {"free": free, **shared, **_running(options)}


def fit(options: Namespace) -> int:
    forms = parse_values(options.forms) if options.forms else ()
    settings = {"outliers": options.outliers, "delay": parse_value(options.delay), "forms": forms}
    settings["roughness"] = options.roughness
    for name in ("amplitude", "offset"):
        if text := getattr(options, name):
            values = parse_values(text)
            settings[name] = values[0] if len(values) == 1 else values
    case, data = _case(options), on_root(world(), lambda: data_of(options))
    done = search_api.fit(case, data, **settings, **_searching(options))
    _say(f"{done}\n\nWrote {options.output / REPORT}")
    return int(done.verdict in _UNCONFIRMED or done.test.passed is False or not done.converged)


def optimise(options: Namespace) -> int:
    names = ("objective", "maximise", "roughness", "steps")
    settings = {name: value for name in names if (value := getattr(options, name)) is not None}
    best = search_api.optimise(_case(options), **settings, **_searching(options))
    _say(f"{best}\n\nWrote {options.output / REPORT}")
    return int(best.verdict in _UNCONFIRMED)


def validate(options: Namespace) -> int:
    from fpcloak.validation.run import validate

    validation = validate(options.output, options.size, **_running(options))
    _say(f"{validation}\n\nWrote {options.output / REPORT}")
    return int(not validation.passed)


def report(options: Namespace) -> int:
    path = options.output or options.directories[0]
    if path.is_dir() or path.suffix.lower() not in (".html", ".htm"):
        path = path / REPORT

    def write() -> None:
        results = [load(directory) for directory in options.directories]
        _make_room(path, overwrite=True)
        reports = list(map(report_of, results))
        if len(reports) == 1:
            pages.save_page(path, pages.page(reports[0]))
        elif all(isinstance(result, Result) for result in results):
            names = [directory.resolve().name for directory in options.directories]
            pages.save_page(path, pages.page_of_several(reports, names))
        else:
            raise InputError(
                "A report of transport or of a search shows one result. Give one directory."
            )

    on_root(world(), write)
    _say(f"Wrote {path}")
    return 0


def show(options: Namespace) -> int:
    case, path = _case(options), options.output
    path = path / PICTURE if path.is_dir() or not path.suffix else path
    if path.suffix.lower() not in _PICTURE_KINDS:
        raise InputError(f"Cannot draw into {path}. End its name in {', '.join(_PICTURE_KINDS)}.")
    # Any other name might be that of the user's own map.
    on_root(world(), lambda: _make_room(path, options.overwrite or path.name == PICTURE))
    shown = case_report(case)
    if objective := options.sensitivity:
        shown = replace(shown, sensitivity=(search_api.sensitivity(case, objective), objective))
    on_root(world(), lambda: pages.write_medium(shown, path))
    _say(f"{as_text(shown)}\nWrote {path}")
    return 0


def animate(options: Namespace) -> int:
    from fpcloak.report.animation import check_animation, frame_times

    case, path, values = _case(options), options.output, parse_values(options.frames)
    path = path / ANIMATION if path.is_dir() or not path.suffix else path
    frames = frame_times(case, values[0] if len(values) == 1 else values).tolist()
    on_root(world(), lambda: check_animation(case, path, options.state, options.fps))
    on_root(world(), lambda: _make_room(path, options.overwrite or path.name == ANIMATION))
    result = api.run("solve", case, None, awaits_particles=False, **_running(options))
    result.animate(path, frames, options.state, options.fps)
    _say(f"{result}\n\nWrote {path}: {len(frames)} frames from t = {frames[0]:g} to {frames[-1]:g}")
    return 0


def trajectories(options: Namespace) -> int:
    from fpcloak.report.animation import check_writer
    from fpcloak.report.plots import write_picture

    names = (
        "trajectories.csv",
        "msd.csv",
        "trajectories.png",
        "trajectories.gif",
        "trajectories.mp4",
    )
    table, msd, picture, *_ = paths = [options.output / name for name in names]
    animation = options.animate and table.with_suffix(f".{options.animate}")

    def prepare() -> None:
        if animation:
            check_writer(animation, FRAMES_PER_SECOND)
        for path in paths:
            _make_room(path, options.overwrite)

    def write() -> str:
        for path in paths:  # none that is left may be of an earlier run
            path.unlink(missing_ok=True)
        tracks.save(table)
        save_msd(tracks, msd)
        write_picture(picture, panels_of(tracks))
        if animation:
            tracks.animate(animation)
        return summary_of(tracks)

    case, flags = _case(options), ("count", "interval", "frames", "noise")
    asked = {flag: parse_value(getattr(options, flag)) for flag in flags}
    on_root(world(), prepare)
    tracks = path_sampling.trajectories(
        case, **asked, threads=options.threads, progress=not options.quiet
    )
    summary = on_root(world(), write)
    written = [table, msd, picture, *filter(None, [animation])]
    _say(f"{summary}\n\nWrote {', '.join(path.name for path in written)} in {options.output}")
    return 0


def init(options: Namespace) -> int:
    path = options.path or options.output or Path()
    path = path / "case.toml" if path.is_dir() else path

    def write() -> None:
        _make_room(path, options.overwrite)
        with atomic(path) as scratch:
            scratch.write_bytes(files("fpcloak").joinpath("template.toml").read_bytes())

    on_root(world(), write)
    _say(f"Wrote {path}. Edit it, then run: fpcloak compare {path}")
    return 0


def mesh(options: Namespace) -> int:
    case, path = _case(options), options.output
    path = path / "mesh.msh" if path.is_dir() or not path.suffix else path
    on_root(world(), lambda: _make_room(path, options.overwrite))
    _say(f"Wrote {path}: {api.write_mesh(case, path):,} cells")
    return 0


def doctor() -> int:
    def consult() -> int:
        status = 0
        for probe, passed, said in examine():
            state = "ok" if passed else "FAILED" if probe.essential else "warning"
            print(f"{state:8}{probe.name:14}{said}", flush=True)
            if not passed:
                print(f"{'':22}{probe.remedy}", flush=True)
                status = InstallationError.exit_status if probe.essential else status
        return status

    try:
        comm = world()
    except InstallationError as error:
        print(f"{'FAILED':8}{'this launch':14}{error}")
        consult()
        return error.exit_status
    return on_root(comm, consult)
