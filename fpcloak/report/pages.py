"""Filling a template into one self-contained page."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from fpcloak.runtime.files import atomic

_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("fpcloak.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


@dataclass(frozen=True)
class Image:
    url: str
    inches: float
    is_key: bool = False


# A heading, its images, and their caption.
type Printed = tuple[str, list[Image], str]


def compile_templates(names: Iterable[str]) -> None:
    for name in names:
        _ENVIRONMENT.get_template(name)


def filled(template: str, **content: Any) -> str:
    return _ENVIRONMENT.get_template(template).render(**content)


def write_page(path: Path, template: str, **content: Any) -> None:
    save_page(path, filled(template, **content))


def save_page(path: Path, page: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def provenance_rows(provenance: dict[str, Any]) -> list[list[str]]:
    entries = provenance | provenance["versions"]
    return [[name, str(value)] for name, value in entries.items() if name != "versions"]
