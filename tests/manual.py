"""Find every example on a page of the manual, and run it as a reader would.

| An example in | Is |
|---|---|
| ``python`` | run. A comment that starts with → is what that line must print |
| ``toml`` | saved, drawn and solved. Its name is ``case.toml``, unless the text above gives one |
| ``csv`` | saved under the name that the text above gives |
| ``sh``, an indented block, or a command in the text that names a case | run, at a small size |
| ``text``, ``math``, or indented mathematics | only for reading |

Anything else fails. If an example names a file that its page does not show, make that file in
``manual_files.py``.
"""

import ast
import re
import shlex
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pytest
from manual_files import write_files_for
from matplotlib import pyplot
from support import ROOT, launch

PARTICLES, VOXELS_ALONG_A_SIDE = 4000, 12
_WITH_PARTICLES = ("compare", "simulate", "transport", "sweep", "fit", "optimise")
_COMMAND = re.compile(r"(\./run|fpcloak|mpirun|python|pytest|pip|apt|conda) ")
_BLOCK = re.compile(
    r"^(?P<indent> *)(?P<fence>```+|~~~+)(?P<language>[^\n]*)\n(?P<fenced>.*?)^ *(?P=fence)$"
    r"|(?<=\n\n)(?P<indented>(?:(?: {4}|\t)(?! *(?:```|~~~))[^\n]*(?:\n|\Z))+)"
    r"|`(?P<inline>(?:\./run )?fpcloak [^`\n]*\.toml[^`\n]*)`",
    re.DOTALL | re.MULTILINE,
)
# Commands that are not run from the page, and why.
NOT_RUN = {
    r"apt install .*": "it changes the system. .ci/run installs the same packages",
    r"pytest -n 2": "it is this run",
    r"python examples/\w+\.py": "test_gallery.py runs every example",
    r"(mpirun -n 2 )?python studies/\w+\.py( --full)?": "test_studies.py runs every study",
}


@dataclass(frozen=True)
class Example:
    language: str
    text: str
    introduction: str  # the paragraph above it

    def file_name(self, default=None):
        names = re.findall(rf"`([\w-]+\.{self.language})`", self.introduction)
        assert names or default, f"The text above it must name this file:\n{self.text}"
        return names[-1] if names else default


def examples_of(page):
    """Return all that can be run or saved on a page, in its order."""
    text, examples = page.read_text(), []
    for found in _BLOCK.finditer(text):
        if found["fence"]:
            language = found["language"].strip()
            code = re.sub(rf"(?m)^{found['indent']}", "", found["fenced"])
        else:
            language, code = "sh", re.sub(r"(?m)^( {4}|\t)", "", found["indented"] or "")
            code = code or found["inline"]
        if language not in ("text", "math") and not (found["indented"] and _is_mathematics(code)):
            introduction = text[: found.start()].strip().rpartition("\n\n")[2]
            examples.append(Example(language, code, introduction))
    return examples


def _is_mathematics(text):
    if text.isascii() or _COMMAND.match(text):
        return False
    for parse in (ast.parse, tomllib.loads):
        try:
            parse(text)
        except (SyntaxError, tomllib.TOMLDecodeError):
            continue
        return False
    return True


def follow(page, cli, capsys):
    """Run a page's examples in turn, in the working directory. Return what its commands said."""
    names, said = {"__name__": __name__}, []
    for example in examples_of(page):
        write_files_for(page, example.text)
        if example.language == "python":
            exec(example.text, names)
            pyplot.close("all")
            assert capsys.readouterr().out.splitlines() == re.findall(r"# → (.*)", example.text)
        elif example.language == "toml":
            name = example.file_name("case.toml")
            Path(name).write_text(example.text)
            _run(["fpcloak", "show", name, "-o", "shown.png", "--overwrite"], cli)
            _run(["fpcloak", "solve", name, "-o", "solved", "--overwrite"], cli)
        elif example.language == "csv":
            Path(example.file_name()).write_text(example.text)
        elif example.language == "sh":
            said += [_run(words, cli) for words in _commands(example.text)]
        else:
            pytest.fail(f"No test runs an example in {example.language!r}:\n{example.text}")
    return said


def _commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        words = shlex.split(line.removeprefix("./run "), comments=True)
        if any(re.fullmatch(pattern, " ".join(words)) for pattern in NOT_RUN):
            assert all((ROOT / word).exists() for word in words if word.endswith(".py")), line
        elif words:
            yield words


def _run(words, cli):
    """Run one command of fpcloak, which must succeed, and return what it said."""
    match words:
        case ["fpcloak", *arguments]:
            status, said = cli(*_at_small_size(arguments))
        case ["mpirun", "-n", ranks, "fpcloak", *arguments]:
            done = launch("-m", "fpcloak", *_at_small_size(arguments), ranks=int(ranks))
            status, said = done.returncode, done.stdout + done.stderr
        case _:
            pytest.fail(f"No test runs this. Give a block of code its language:\n{words}")
    assert status == 0, f"{shlex.join(words)}\n{said}"
    return said


def _at_small_size(arguments):
    small = ["--tiny" if word == "--full" else word for word in arguments]
    if arguments[0] in _WITH_PARTICLES:
        small.append(f"--set=particles.count={PARTICLES}")
    case = next((Path(word) for word in arguments if word.endswith(".toml")), None)
    if arguments[0] != "show" and case and case.exists():
        image = tomllib.loads(case.read_text()).get("medium", {}).get("diffusivity")
        if isinstance(image, dict) and isinstance(image.get("crop"), int):
            small.append(f"--set=medium.diffusivity.crop={VOXELS_ALONG_A_SIDE}")
    return small
