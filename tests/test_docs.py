"""The examples of the manual are run as a reader would run them. ``manual.py`` says how."""

import re
import tomllib
from collections import Counter

import pytest
from manual import examples_of, follow
from support import ROOT, code_blocks

import fpcloak as fp
from fpcloak.cli.parser import parser
from fpcloak.model.identity import named_tables
from fpcloak.model.keys import KEYS
from fpcloak.model.maps.map import MAP_KEYS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("*/*.md"))]
PAGES = [page for page in PAGES if not page.parent.name.startswith(".")]


def as_parameter(page):
    """Pages that have only Python are in the quick run."""
    is_quick = {example.language for example in examples_of(page)} == {"python"}
    marks = [] if is_quick else [pytest.mark.slow]
    return pytest.param(page, marks=marks, id=str(page.relative_to(ROOT)))


@pytest.mark.parametrize("page", [as_parameter(page) for page in PAGES if examples_of(page)])
def test_every_example_runs(page, cli, capsys):
    said = follow(page, cli, capsys)
    if page.stem == "tutorial":
        assert "Verdict: agree" in said[2] and "receptor" in said[2]
    if page.stem in ("fit-a-drift", "fit-a-permeation", "fit-a-release"):
        (shown,) = code_blocks(page, "text")
        assert set(shown.splitlines()) <= set(said[0].splitlines())


@pytest.mark.parametrize(
    "example",
    [
        "```python\nprint(1)  # → 2\n```",
        "- In a list:\n\n  ```python\n  print(1)\n  ```",
        "~~~toml\n[box]\nsize = -1\n~~~",
        '```toml\n[medium]\ndiffusivity = {file = "nobody-made.csv"}\n```',
        "```sh\nfpcloak init\nfpcloak solve --tolerance 1\n```",
        "```\nfpcloak init\n```",
        "```csv\n1,2\n```",
        "    ./run fpcloak solve missing.toml",
        "    ./run python examples/missing.py",
        "    make all",
        "    print(1)  # → 2",
        "Run `fpcloak show missing.toml`.",
    ],
)
def test_an_example_that_is_wrong_or_cannot_be_run_fails(example, cli, capsys, tmp_path):
    (page := tmp_path / "page.md").write_text(f"# A page\n\n{example}\n")
    with pytest.raises((AssertionError, pytest.fail.Exception)):
        follow(page, cli, capsys)


def test_the_commands_and_flags_in_the_text_exist(capsys):
    mentions = {
        mention
        for page in PAGES
        for mention in re.findall(r"`(?:\./run )?fpcloak ([a-z]+)([^`\n]*)`", page.read_text())
    }
    assert len(mentions) > 10
    for command, rest in mentions:
        with pytest.raises(SystemExit):
            parser().parse_args([command, "--help"])
        flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
        assert set(re.findall(r"--[a-z-]+", rest)) <= flags, (command, rest)


def test_toml_examples_parse_and_links_lead_somewhere():
    for page in PAGES:
        for block in code_blocks(page, "toml"):
            for name, table in named_tables(tomllib.loads(block)):
                is_free = name in ("parameters", "probes")
                assert is_free or set(table) <= set(KEYS[name.partition(".")[0]]), page
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_the_index_and_the_readme_list_every_page_in_one_order():
    index, readme = ROOT / "docs/index.md", ROOT / "README.md"
    in_index, in_readme = (
        [
            (page.parent / link).resolve()
            for row in re.findall(r"(?m)^\|.*", page.read_text())
            for link in re.findall(r"\]\(([^)#]+)", row)
        ]
        for page in (index, readme)
    )
    assert in_index == in_readme
    assert {page.resolve() for page in ROOT.glob("docs/*.md") if page != index} <= set(in_index)


def test_the_examples_are_found():
    """Otherwise the tests above would pass on nothing."""
    languages = Counter(example.language for page in PAGES for example in examples_of(page))
    assert min(languages[name] for name in ("python", "toml", "sh")) >= 8
    for page in PAGES:
        fences = re.findall(r"```(?!text|math)\w+", page.read_text())
        assert len(examples_of(page)) >= len(fences), page


def test_every_key_and_public_name_is_documented():
    pages = dict.fromkeys(("medium", "region", "map"), "media")
    pages |= dict.fromkeys(("state", "stage"), "states-and-time")
    for table, keys in {**KEYS, "map": MAP_KEYS}.items():
        page = (ROOT / f"docs/{pages.get(table, 'cases')}.md").read_text()
        assert not [key for key in keys if f"`{key}`" not in page]
    api = (ROOT / "docs/python.md").read_text()
    assert not [name for name in fp.__all__ if f"`{name}" not in api]
