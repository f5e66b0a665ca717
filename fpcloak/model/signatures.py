"""The signatures that ``help`` and ``inspect`` show for the public classes."""

import inspect
from collections.abc import Iterable
from dataclasses import MISSING, fields, is_dataclass
from typing import Any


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


def _tidy_signature(kind: Any) -> None:
    signature = inspect.signature(kind.__init__)
    shown = {name: each for name, each in signature.parameters.items() if not name.startswith("_")}
    for field in fields(kind):
        factory: Any = field.default_factory
        if field.name in shown and factory is not MISSING:
            default = {} if factory is dict else _Call(f"{factory.__name__}()")
            shown[field.name] = shown[field.name].replace(default=default)
    kind.__init__.__signature__ = signature.replace(parameters=list(shown.values()))
