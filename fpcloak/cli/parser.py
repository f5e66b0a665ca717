"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from fpcloak.errors import InputError
from fpcloak.report.contents import FRAMES, FRAMES_PER_SECOND
from fpcloak.version import __version__

PICTURE, ANIMATION = "fpcloak-medium.png", "fpcloak-density.gif"
_OBJECTIVES = "cloaking, share.SINK or mean_time.SINK"
_MORE_OBJECTIVES = (
    "absorbed.SINK, signal.PROBE, in_state.STATE, "
    "steady_flux.SINK, time_lag.SINK, permeability.SINK"
)
_RUNS = {
    "solve": "solve a case by finite elements",
    "simulate": "run a case's particles",
    "compare": "run both methods, give a verdict and write report.html",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="fpcloak",
        description="Where and when do diffusing particles arrive? Two methods, cross-checked.",
        epilog="Exit status: 0 done, 1 no agreement or a failed check, "
        "2 bad input or installation, 3 the computation failed.",
    )
    top.add_argument("--version", action="version", version=f"fpcloak {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, action: str = "") -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.set_defaults(action=action or name)
        return sub

    for name, purpose in _RUNS.items():
        sub = command(name, purpose, action=name if name == "compare" else "run_case")
        _case(sub)
        _running(sub, "fpcloak-results")

    sub = command("transport", "the long-time velocity and diffusivity, or the tortuosity")
    _case(sub)
    sub.add_argument(
        "--across",
        metavar="AXIS",
        help="x, y or z, between two reservoirs; default: a periodic medium",
    )
    _method(sub)
    _running(sub, "fpcloak-transport")

    sub = command("sweep", "run every combination of some keys' values")
    _case(sub)
    sub.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=A,B,…",
        help="a key and its values, as in cloak.epsilon=0.1,0.2; may be repeated",
    )
    sub.add_argument("--method", choices=list(_RUNS), default="solve", help="default: solve")
    sub.add_argument(
        "--transport",
        choices=["periodic", "x", "y", "z"],
        help="sweep the transport in a periodic medium, or across that axis",
    )
    _running(sub, "fpcloak-sweep")

    sub = command("fit", "fit some keys of a case to measured arrivals, curves, movies or tracks")
    _search(sub)
    _data(sub)
    sub.add_argument("--delay", default="0", metavar="TIME", help="or a formula; default: 0")
    sub.add_argument("--forms", metavar="A,B,…", help="rank these forms, as in ito,stratonovich")
    of_a_map = "the penalty on a free map; default: chosen on held-out data"
    sub.add_argument("--roughness", type=float, metavar="WEIGHT", help=of_a_map)
    _running(sub, "fpcloak-fit")

    sub = command("optimise", "find the values of some keys that serve a goal best")
    _search(sub)
    sub.add_argument(
        "--objective",
        default="cloaking",
        help=f"{_MORE_OBJECTIVES}, {_OBJECTIVES}; default: cloaking",
    )
    sub.add_argument(
        "--maximise", action="store_true", help="seek the greatest value, not the least"
    )
    sub.add_argument("--roughness", type=float, metavar="WEIGHT", help="the penalty on a free map")
    sub.add_argument("--steps", type=int, metavar="N", help="the most steps of a search")
    _running(sub, "fpcloak-optimum")

    sub = command("validate", "test the paper's claims and the solvers, and write a report")
    sizes = sub.add_mutually_exclusive_group()
    for size, purpose in (("full", "the paper's sizes"), ("tiny", "a smoke test of little power")):
        sizes.add_argument(f"--{size}", dest="size", action="store_const", const=size, help=purpose)
    sub.set_defaults(size="quick")
    _running(sub, "fpcloak-validation")

    sub = command("report", "write a report from stored results, computing nothing")
    sub.add_argument("directories", nargs="+", type=Path, metavar="DIR")
    sub.add_argument("-o", "--output", type=Path, help="default: report.html in the first DIR")

    sub = command("show", "draw the medium of a case, without solving it")
    _case(sub)
    sub.add_argument(
        "-o",
        "--output",
        type=Path,
        default=PICTURE,
        metavar="FILE",
        help=f".png, .pdf, .svg or .html; default: {PICTURE}",
    )
    sub.add_argument(
        "--sensitivity", metavar="OBJECTIVE", help=f"draw where it matters for {_OBJECTIVES}"
    )
    _overwrite(sub)

    sub = command("animate", "solve a case, and write its density as an animation")
    _case(sub)
    sub.add_argument(
        "-o",
        "--output",
        type=Path,
        default=ANIMATION,
        metavar="FILE",
        help=f".gif, or .mp4 with ffmpeg; default: {ANIMATION}",
    )
    sub.add_argument(
        "--frames",
        default=str(FRAMES),
        metavar="N",
        help=f"their number, or their times as A,B,…; default: {FRAMES}",
    )
    sub.add_argument("--state", metavar="NAME", help="show only this one; default: all")
    sub.add_argument(
        "--fps",
        type=float,
        default=FRAMES_PER_SECOND,
        metavar="N",
        help=f"frames in a second; default: {FRAMES_PER_SECOND}",
    )
    _overwrite(sub)
    _computing(sub)

    sub = command("trajectories", "follow particles at even frames, and give their paths and MSD")
    _frames(sub)
    _running(sub, "fpcloak-trajectories")

    sub = command("init", "write a commented case file")
    sub.add_argument("path", nargs="?", type=Path, metavar="FILE", help="default: case.toml")
    sub.add_argument("-o", "--output", type=Path, metavar="FILE", help="the same as FILE")
    _overwrite(sub)

    sub = command("mesh", "write the mesh of a case as a .msh file")
    _case(sub)
    sub.add_argument("-o", "--output", type=Path, default="mesh.msh", help="default: mesh.msh")
    _overwrite(sub)

    command("doctor", "check the installation")
    return top


def _data(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "data",
        type=Path,
        metavar="DATA",
        help="a table, a workbook, the frames of a movie, or a TOML file that lists data sets",
    )

    def repeated(group: Any, flag: str, metavar: str, purpose: str) -> None:
        purpose = f"{purpose}; repeatable"
        group.add_argument(flag, action="append", default=[], metavar=metavar, help=purpose)

    roles = "time, value, sigma, sink, x, y, count, width, particle, frame or a parameter"
    repeated(sub, "--column", "ROLE=NAME", f"the column of {roles}, as in time=rt")
    repeated(sub, "--condition", "NAME=VALUE", "a parameter's value in these data")

    group = sub.add_argument_group("arrivals")
    repeated(group, "--sink", "VALUE=SINK", "what a value in the sinks' column means, as in 0=left")
    group.add_argument("--width", type=float, metavar="TIME", help="the width of every row's bin")
    group.add_argument("--deadline", type=float, metavar="TIME", help="of the rows without a time")
    group.add_argument("--window", metavar="[FIRST,]LAST", help="arrivals outside it were dropped")
    group.add_argument(
        "--outliers", type=float, default=0.0, metavar="SHARE", help="also of jumps; default: 0"
    )

    group = sub.add_argument_group("curves and movies")
    group.add_argument(
        "--of", metavar="WHAT", help="rate.SINK, absorbed.SINK, signal.PROBE or in_state.STATE"
    )
    group.add_argument(
        "--sigma", metavar="NOISE", help="its standard deviation; default: estimated"
    )
    group.add_argument("--amplitude", metavar="A", help="default: 1; or --free amplitude")
    group.add_argument("--offset", metavar="B", help="default: 0; or --free offset")

    group = sub.add_argument_group("movies")
    group.add_argument("--times", metavar="A,B,…", help="the time of each frame")
    group.add_argument("--interval", metavar="TIME", help="or the time between frames")
    group.add_argument("--extent", metavar="X0,X1,Y0,Y1", help="where they lie; default: the box")
    group.add_argument("--mask", metavar="FILE", help="not 0 at the pixels to use")
    group.add_argument("--origin", choices=["upper", "lower"], help="of the first row")
    group.add_argument("--channel", metavar="NAME", help="or its number from 1")

    group = sub.add_argument_group("trajectories, which also take --interval")
    switch: dict[str, Any] = {"action": "store_const", "const": True}
    group.add_argument("--trajectories", **switch, help="for a table without particles and frames")
    group.add_argument("--scale", metavar="LENGTH", help="of one unit of position; default: 1")
    group.add_argument("--lag", metavar="N", help="the frames in a jump; default: 1")
    group.add_argument("--noise", metavar="LENGTH", help="of localisation; or --free noise=0,HIGH")
    group.add_argument("--dimension", metavar="N", help="the axes to read; default: all")
    group.add_argument("--ends-at-sinks", **switch, help="a track ends only at a sink")


def _frames(sub: argparse.ArgumentParser) -> None:
    _case(sub)
    sub.add_argument("--count", default="1000", metavar="N", help="of particles; default: 1000")
    sub.add_argument("--interval", required=True, metavar="TIME", help="between frames")
    sub.add_argument("--frames", default="100", metavar="N", help="from t = 0; default: 100")
    sub.add_argument(
        "--noise",
        default="0",
        metavar="LENGTH",
        help="the standard deviation of localisation; default: 0",
    )
    sub.add_argument(
        "--animate", choices=["gif", "mp4"], help="also write an animation; mp4 needs ffmpeg"
    )


def _search(sub: argparse.ArgumentParser) -> None:
    _case(sub, required=True)
    sub.add_argument(
        "--free",
        action="append",
        required=True,
        metavar="KEY=LOW,HIGH",
        help="a key and its limits, as in medium.diffusivity=0.1,10; may be repeated",
    )
    sub.add_argument("--starts", type=int, default=1, metavar="N", help="default: 1")
    _method(sub)


def _method(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--method", choices=["solve", "compare"], default="compare", help="default: compare"
    )


def _case(sub: argparse.ArgumentParser, required: bool = False) -> None:
    purpose = "a TOML file" if required else "a TOML file; default: the paper's"
    sub.add_argument("case", nargs=None if required else "?", metavar="CASE", help=purpose)
    sub.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key, as in cloak.epsilon=0.2; may be repeated",
    )


def _overwrite(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--overwrite", action="store_true", help="replace what is there")


def _running(sub: argparse.ArgumentParser, output: str) -> None:
    sub.add_argument(
        "-o", "--output", type=Path, default=output, metavar="DIR", help=f"default: {output}"
    )
    _overwrite(sub)
    _computing(sub)


def _computing(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--threads", type=int, metavar="N", help="the most threads for each rank")
    sub.add_argument("-q", "--quiet", action="store_true", help="draw no progress bars")
