"""Helpers take large named tuples by reference.

Numba passes a tuple as all of its numbers, and the tables of a walk have hundreds. Their calls
would be half of the code that it has to compile.
"""

import hashlib
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
)


class _Reference(types.Type):
    """Numba's type for a pointer to a named tuple of the type ``target``."""

    def __init__(self, target: Any) -> None:
        self.target = target
        # A short name, since Numba spells it out in that of each helper.
        digest = hashlib.sha256(str(target).encode()).hexdigest()[:16]
        super().__init__(f"{target.instance_class.__name__}_{digest}")

    def field(self, name: str) -> tuple[int, Any]:
        """Return the position and the type of a field. A named tuple becomes a reference again."""
        position = self.target.fields.index(name)
        kind = self.target[position]
        return position, _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        pointer = manager[reference.target].get_value_type().as_pointer()
        super().__init__(manager, reference, pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return reference.field(name)[1] if name in reference.target.fields else None


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    position, kind = reference.field(name)
    place = cgutils.gep_inbounds(builder, pointer, 0, position)
    return place if isinstance(kind, _Reference) else builder.load(place)


@intrinsic
def by_reference(_: Any, named_tuple: Any) -> Any:
    """Return a reference to a named tuple, through which its fields are read by name only.

    It is valid until the calling function returns.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(named_tuple)(named_tuple), generate
