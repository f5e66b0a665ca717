"""Name the array types, and give a base for arrays that share their first axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]
type Counts = NDArray[np.int64]
type Flags = NDArray[np.bool_]
type Curve = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows hold many things of one kind. Each field is an array over them, or is rows itself."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, which: Any) -> Self:
        """Return the rows that an index array, a mask or a slice picks."""
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of all these parts, one after another."""
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*map(_joined, columns))


def _joined(parts: list[Any]) -> Any:
    return parts[0].joined(parts) if isinstance(parts[0], Rows) else np.concatenate(parts)
