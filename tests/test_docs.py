"""The examples of the manual are run as a reader would run them."""

import re
import tomllib

import pytest
from support import ROOT, code_blocks, follow_tutorial, run_programs

import fpcloak as fp
from fpcloak.model.identity import named_tables
from fpcloak.model.keys import KEYS
from fpcloak.model.maps.map import MAP_KEYS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("*/*.md"))]
PAGES = [page for page in PAGES if not page.parent.name.startswith(".")]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if code_blocks(p, "python")], ids=lambda p: p.name
)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_programs(page, capsys)


@pytest.mark.slow
def test_the_tutorial_leads_from_a_csv_to_a_verdict(cli):
    said = follow_tutorial(ROOT / "docs/tutorial.md", "d.csv", cli)
    assert "Verdict: agree" in said[2] and "receptor" in said[2]


def test_toml_examples_parse_and_links_lead_somewhere():
    for page in PAGES:
        for block in code_blocks(page, "toml"):
            for name, table in named_tables(tomllib.loads(block)):
                is_free = name == "parameters"
                assert is_free or set(table) <= set(KEYS[name.partition(".")[0]]), page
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
