"""Complete the signatures and docstrings that ``help`` shows for the public classes."""

import inspect
import textwrap
from collections.abc import Iterable
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

from fpcloak.model.terms import TERMS

_OF_A_REGION = {
    "membrane": "The permeability [length/time] of the outline.",
    "boundary": 'What makes the region a hole, with no fields: ``"reflecting"``, ``"absorbing"`` '
    "or a reactivity [length/time].",
    "name": "The name by which a source, a change or a result refers to it. The default is "
    "``region-N``, counting from 1.",
    "outside": "Whether the region is all of the box but its shape.",
    "within": "The name of an earlier region. Only the part that lies in that one is kept.",
}


class _Call(str):
    """The text of a call that makes a default, such as ``Box()``, shown without quotes."""

    def __repr__(self) -> str:
        return str(self)


def tidy_signatures(public: Iterable[Any]) -> None:
    """Show each dataclass without its private arguments, and with what its factories make.

    The constructors still take those arguments, which ``dataclasses.replace`` has to pass on.
    """
    for kind in public:
        if is_dataclass(kind):
            _tidy_signature(kind)
            _explain_fields(kind)


def _tidy_signature(kind: Any) -> None:
    signature = inspect.signature(kind.__init__)
    shown = {name: each for name, each in signature.parameters.items() if not name.startswith("_")}
    for field in fields(kind):
        factory: Any = field.default_factory
        if field.name in shown and factory is not MISSING:
            default = {} if factory is dict else _Call(f"{factory.__name__}()")
            shown[field.name] = shown[field.name].replace(default=default)
    kind.__init__.__signature__ = signature.replace(parameters=list(shown.values()))


def _explain_fields(kind: Any) -> None:
    """Write the arguments for which a docstring has ``{fields}``, or in a region ``{contents}``."""
    text, of_medium, of_region = inspect.cleandoc(kind.__doc__ or ""), {}, {}
    for name, term in TERMS.items():
        what, how = f"The {term.label} [{term.unit}]", "added to" if term.adds else "in place of"
        of_medium[name] = f"{what}. {term.meaning}"
        of_region[name] = f"{what} inside, {how} the medium's, and given as for ``Medium``."
    for mark, meanings in {"{fields}": of_medium, "{contents}": of_region | _OF_A_REGION}.items():
        if mark in text:
            entries = (
                f"{name}\n{textwrap.indent(textwrap.fill(meaning, 92), '    ')}"
                for name, meaning in meanings.items()
                if f"\n{name}\n" not in text  # a class may explain one in its own words
            )
            kind.__doc__ = text.replace(mark, "\n".join(entries))
