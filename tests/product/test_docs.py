"""The examples of the manual are run as a reader would run them."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
from support import ROOT

import fpcloak as fp
from fpcloak.model.identity import named_tables
from fpcloak.model.keys import KEYS
from fpcloak.model.media.maps import MAP_KEYS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("*/*.md"))]
PAGES = [page for page in PAGES if not page.parent.name.startswith(".")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    """A comment after ``print`` that starts with → is what the line must print."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(code, {"__name__": __name__})
    promised = re.findall(r"# → (.*)", code)
    assert promised and capsys.readouterr().out.splitlines() == promised


def test_the_tutorial_leads_from_a_csv_to_a_verdict(cli):
    page = ROOT / "docs/tutorial.md"
    Path("d.csv").write_text(blocks(page, "csv")[0])
    Path("case.toml").write_text(blocks(page, "toml")[0])
    commands = "".join(blocks(page, "sh")).splitlines()
    runs = [cli(*shlex.split(command)[1:]) for command in commands]
    assert [status for status, _ in runs] == [0] * len(commands)
    assert "Verdict: agree" in runs[0][1] and "receptor" in runs[2][1]


def test_toml_examples_parse_and_links_lead_somewhere():
    for page in PAGES:
        for block in blocks(page, "toml"):
            for name, table in named_tables(tomllib.loads(block)):
                assert set(table) <= set(KEYS[name.partition(".")[0]]), page
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_every_key_and_public_name_is_documented():
    cases, media, api = (
        (ROOT / f"docs/{page}.md").read_text() for page in ("cases", "media", "python")
    )
    for table, keys in {**KEYS, "map": MAP_KEYS}.items():
        page = media if table in ("medium", "region", "map") else cases
        assert not [key for key in keys if f"`{key}`" not in page]
    assert not [name for name in fp.__all__ if f"`{name}" not in api]
