"""A *pack* holds one number for each of several SIMD lanes, in vector registers.

Arithmetic, comparisons, rounding, ``np.sqrt`` and ``abs`` act lane by lane, and a plain number
takes the type of the pack that it meets. The functions here take plain numbers as well, so one
helper serves a single particle and a pack of them.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

WIDTH = 16
INDEX = ir.IntType(32)
# Of Threefry.
_ROUNDS = 13
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA


class Pack(types.Type):
    """Numba's type for ``WIDTH`` numbers of one ``kind``, one in each lane."""

    def __init__(self, kind: Any) -> None:
        self.kind = kind
        super().__init__(f"Pack({kind})")

    def unify(self, _: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number) else None


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.VectorType(manager[pack.kind].get_value_type(), WIDTH))


def _kind(value: Any) -> Any:
    """Return the type of the numbers in a pack type, or a plain number's own type."""
    return value.kind if isinstance(value, Pack) else types.unliteral(value)


def shaped_like(value: Any, kind: Any) -> Any:
    """Return the type ``kind``, or a pack of that kind if ``value`` is a pack."""
    return Pack(kind) if isinstance(value, Pack) else kind


def _common_type(*values: Any) -> Any:
    """Return the widest of the pack types among ``values``, or the first type if none is a pack."""
    packs = [value for value in values if isinstance(value, Pack)]
    if not packs:
        return types.unliteral(values[0])
    return max(
        packs, key=lambda p: (isinstance(p.kind, types.Float), getattr(p.kind, "bitwidth", 1))
    )


def shuffled(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    """Emit code that picks the entries ``order`` from the vectors a and b, laid end to end."""
    return builder.shuffle_vector(a, b, ir.VectorType(INDEX, len(order))(order))


@lower_cast(types.Number, Pack)
def _repeat(context: Any, builder: Any, source: Any, target: Pack, value: Any) -> Any:
    """Emit code that repeats a plain number in every lane of a pack."""
    number = context.cast(builder, value, source, target.kind)
    first = builder.insert_element(context.get_value_type(target)(ir.Undefined), number, INDEX(0))
    return shuffled(builder, first, first, [0] * WIDTH)


@lower_cast(Pack, Pack)
def _convert(context: Any, builder: Any, source: Pack, target: Pack, value: Any) -> Any:
    """Emit code that converts a pack to another kind of number."""
    old, new, wanted = source.kind, target.kind, context.get_value_type(target)
    if old == types.boolean:
        return builder.zext(value, wanted)
    if isinstance(old, types.Integer):
        if isinstance(new, types.Integer):  # all have 32 bits
            return value
        return (builder.sitofp if old.signed else builder.uitofp)(value, wanted)
    if isinstance(new, types.Integer):
        return builder.fptosi(value, wanted)
    return (builder.fpext if new.bitwidth > old.bitwidth else builder.fptrunc)(value, wanted)


def _define(function: Any, emit: Callable[..., Any], arity: int = 2, test: bool = False) -> None:
    """Teach Numba to apply ``function`` to packs, by the LLVM code that ``emit`` writes.

    ``emit`` gets the builder, the kind of number and the operands. A ``test`` gives booleans.
    """

    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, operands: tuple[Any, ...], _: Any) -> Any:
            if len(operands) != arity or not all(
                isinstance(o, Pack | types.Number) for o in operands
            ):
                return None
            pack = _common_type(*operands)
            result = Pack(types.boolean) if test else pack
            return result(*[pack] * arity) if isinstance(pack, Pack) else None

    lower_builtin(function, *[Pack] * arity)(
        lambda _, builder, types_, operands: emit(builder, types_.args[0].kind, *operands)
    )


def _instruction(for_reals: str, for_signed: str, for_unsigned: str = "") -> Callable[..., Any]:
    """Return an emitter of whichever of these LLVM instructions fits the kind of number."""

    def emit(builder: Any, kind: Any, *operands: Any) -> Any:
        if isinstance(kind, types.Float):
            return getattr(builder, for_reals)(*operands)
        unsigned = for_unsigned and not kind.signed
        return getattr(builder, for_unsigned if unsigned else for_signed)(*operands)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    """Return an emitter of the comparison ``symbol``, lane by lane."""

    def emit(builder: Any, kind: Any, a: Any, b: Any) -> Any:
        if isinstance(kind, types.Float):
            return builder.fcmp_ordered(symbol, a, b)
        return (builder.icmp_signed if kind.signed else builder.icmp_unsigned)(symbol, a, b)

    return emit


def _llvm_function(name: str) -> Callable[..., Any]:
    """Return an emitter of a call to LLVM's function ``name`` on a pack of reals."""

    def emit(builder: Any, kind: Any, value: Any) -> Any:
        shape, full_name = ir.FunctionType(value.type, [value.type]), f"llvm.{name}.v{WIDTH}f"
        function = cgutils.get_or_insert_function(
            builder.module, shape, f"{full_name}{kind.bitwidth}"
        )
        return builder.call(function, [value])

    return emit


for _function, *_instructions in (
    (operator.add, "fadd", "add"),
    (operator.sub, "fsub", "sub"),
    (operator.mul, "fmul", "mul"),
    (operator.iadd, "fadd", "add"),
    (operator.isub, "fsub", "sub"),
    (operator.truediv, "fdiv", ""),
    (operator.and_, "", "and_"),
    (operator.or_, "", "or_"),
    (operator.lshift, "", "shl"),
    (operator.rshift, "", "ashr", "lshr"),
):
    _define(_function, _instruction(*_instructions))
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _define(getattr(operator, _name), _comparison(_symbol), test=True)
_define(operator.neg, _instruction("fneg", "neg"), arity=1)
_define(operator.invert, _instruction("", "not_"), arity=1)
_define(np.sqrt, _llvm_function("sqrt"), arity=1)
_define(np.floor, _llvm_function("floor"), arity=1)
_define(np.rint, _llvm_function("rint"), arity=1)
_define(abs, _llvm_function("fabs"), arity=1)


@intrinsic
def cast(_: Any, value: Any, kind: Any) -> Any:
    """Convert a number or a pack to another kind of number, as ``np.float32(value)`` does."""
    result = shaped_like(value, kind.instance_type)
    return result(result, kind), lambda _, __, ___, arguments: arguments[0]


@intrinsic
def viewed(_: Any, value: Any, kind: Any) -> Any:
    """Return the bits of a number or a pack, read as another kind of number."""
    result = shaped_like(value, kind.instance_type)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(value, kind), generate


def _each_entry(function: Callable[..., Any], *kinds: Any) -> Any:
    """Return a type of nested tuples, with the type that ``function`` gives for each entry."""
    if not isinstance(kinds[0], types.BaseTuple):
        return function(*kinds)
    entries = [_each_entry(function, *parts) for parts in zip(*kinds, strict=True)]
    return types.BaseTuple.from_types(entries, getattr(kinds[0], "instance_class", None))


def entries_of(builder: Any, kind: Any, value: Any) -> list[tuple[Any, Any]]:
    """Return the type and the value of each number or pack in nested tuples, as a flat list."""
    if not isinstance(kind, types.BaseTuple):
        return [(kind, value)]
    parts = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
    return [entry for part in parts for entry in entries_of(builder, *part)]


def assembled(context: Any, builder: Any, kind: Any, entries: Iterator[tuple[Any, Any]]) -> Any:
    """Build nested tuples of the type ``kind`` from flat ``entries``, and convert each to fit."""
    if isinstance(kind, types.BaseTuple):
        parts = [assembled(context, builder, part, entries) for part in kind]
        return context.make_tuple(builder, kind, parts)
    source, value = next(entries)
    return context.cast(builder, value, source, kind)


@intrinsic
def narrowed(_: Any, value: Any) -> Any:
    """Return a value with its packs of doubles in single precision, also within tuples.

    Plain numbers stay as they are.
    """
    result = _each_entry(lambda k: Pack(types.float32) if k == Pack(types.float64) else k, value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return assembled(context, builder, result, iter(entries_of(builder, value, arguments[0])))

    return result(value), generate


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    """Return a where the condition holds and b elsewhere, with no branch.

    Tuples are chosen entry by entry.
    """
    result = _each_entry(lambda *pair: shaped_like(condition, _kind(_common_type(*pair))), a, b)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = (
            assembled(context, builder, result, iter(entries_of(builder, *each)))
            for each in zip((a, b), arguments[1:], strict=True)
        )
        pairs = zip(*(entries_of(builder, result, each) for each in both), strict=True)
        chosen = ((kind, builder.select(arguments[0], x, y)) for (kind, x), (_, y) in pairs)
        return assembled(context, builder, result, chosen)

    return result(condition, a, b), generate


@intrinsic
def last_lane(_: Any, condition: Any, count: Any) -> Any:
    """Return the last of the first ``count`` lanes in which the condition holds, or −1."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.zext(builder.bitcast(arguments[0], ir.IntType(WIDTH)), ir.IntType(64))
        most, one = bits.type(WIDTH), bits.type(1)
        count = builder.select(builder.icmp_signed("<", arguments[1], most), arguments[1], most)
        bits = builder.and_(bits, builder.sub(builder.shl(one, count), one))
        return builder.sub(bits.type(63), builder.ctlz(bits, cgutils.false_bit))

    return types.int64(condition, types.int64), generate


@intrinsic
def anywhere(_: Any, condition: Any) -> Any:
    """Return whether the condition holds in any lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(
            arguments[0], ir.IntType(WIDTH if isinstance(condition, Pack) else 1)
        )
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), generate


def _selector(predicate: str) -> Any:
    """Return an intrinsic that gives a where ``a predicate b`` holds, and otherwise b."""

    @intrinsic
    def select(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(predicate, *arguments), *arguments)

        kind = _common_type(a, b)
        return kind(kind, kind), generate

    return select


# One instruction each, in the type of a pack or else of the first. The built-ins also look for NaN.
smaller, larger = _selector("<"), _selector(">")


@intrinsic
def threefry(_: Any, key0: Any, key1: Any, counter0: Any, counter1: Any) -> Any:
    """Return the two random words that Threefry-2x32 gives for a key and a counter.

    It is written in LLVM because Numba widens all integer arithmetic to 64 bits.
    """
    kind = shaped_like(_common_type(key0, counter0), types.uint32)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def word(number: int) -> Any:
            """Return a 32-bit constant, in every lane if the operands are packs."""
            return context.cast(builder, ir.IntType(32)(number), types.uint32, kind)

        keys = [*arguments[:2], builder.xor(builder.xor(*arguments[:2]), word(_PARITY))]
        low, high = builder.add(arguments[2], keys[0]), builder.add(arguments[3], keys[1])
        for turn in range(_ROUNDS):
            low, shift = builder.add(low, high), _ROTATIONS[turn % 8]
            high = builder.or_(builder.shl(high, word(shift)), builder.lshr(high, word(32 - shift)))
            high = builder.xor(high, low)
            if turn % 4 == 3:
                injection = turn // 4 + 1
                low = builder.add(low, keys[injection % 3])
                high = builder.add(high, builder.add(keys[(injection + 1) % 3], word(injection)))
        return context.make_tuple(builder, signature.return_type, (low, high))

    return types.UniTuple(kind, 2)(*[kind] * 4), generate
