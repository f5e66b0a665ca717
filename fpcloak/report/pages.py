"""Filling a template into one self-contained page."""

from pathlib import Path
from typing import Any

import jinja2

from fpcloak.runtime.files import atomic


def write_page(path: Path, template: str, **content: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fpcloak.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template(template).render(**content)
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def provenance_rows(provenance: dict[str, Any]) -> list[list[str]]:
    entries = provenance | provenance["versions"]
    return [[name, str(value)] for name, value in entries.items() if name != "versions"]
