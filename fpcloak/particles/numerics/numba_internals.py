"""What the kernels need and Numba lacks, written in LLVM. Only this module uses Numba's internals.

Most of it is the *pack*: one number for each of several SIMD lanes, kept in vector registers.
Arithmetic, comparisons, rounding, ``np.sqrt`` and ``abs`` act lane by lane, and a plain number
takes the type of the pack that it meets. The functions here take plain numbers as well, so one
helper serves a single particle and a pack of them.
"""

import operator
from collections.abc import Callable
from itertools import batched
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

WIDTH = 16
# The values at a point of a patch are padded to fill a vector register, in 2D and in 3D.
PATCH_ENTRIES = {2: 8, 3: 16}
_INDEX = ir.IntType(32)
# Of Threefry.
_ROUNDS = 13
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA


class Pack(types.Type):
    def __init__(self, kind: Any) -> None:
        self.kind = kind
        super().__init__(f"Pack({kind})")

    def unify(self, _: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number) else None


@register_model(Pack)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.VectorType(manager[pack.kind].get_value_type(), WIDTH))


def _kind(value: Any) -> Any:
    return value.kind if isinstance(value, Pack) else types.unliteral(value)


def _shaped_like(value: Any, kind: Any) -> Any:
    """The type ``kind``, in a pack if ``value`` is one."""
    return Pack(kind) if isinstance(value, Pack) else kind


def _common_type(*values: Any) -> Any:
    """That of the widest pack, or without one, that of the first number."""
    packs = [value for value in values if isinstance(value, Pack)]
    if not packs:
        return types.unliteral(values[0])
    return max(
        packs, key=lambda p: (isinstance(p.kind, types.Float), getattr(p.kind, "bitwidth", 1))
    )


def _shuffled(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(order))(order))


@lower_cast(types.Number, Pack)
def _repeat(context: Any, builder: Any, source: Any, target: Pack, value: Any) -> Any:
    number = context.cast(builder, value, source, target.kind)
    first = builder.insert_element(context.get_value_type(target)(ir.Undefined), number, _INDEX(0))
    return _shuffled(builder, first, first, [0] * WIDTH)


@lower_cast(Pack, Pack)
def _convert(context: Any, builder: Any, source: Pack, target: Pack, value: Any) -> Any:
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
    """Teach Numba ``function`` of packs. ``emit`` gets the builder, the kind and the operands."""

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
    def emit(builder: Any, kind: Any, *operands: Any) -> Any:
        if isinstance(kind, types.Float):
            return getattr(builder, for_reals)(*operands)
        unsigned = for_unsigned and not kind.signed
        return getattr(builder, for_unsigned if unsigned else for_signed)(*operands)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, kind: Any, a: Any, b: Any) -> Any:
        if isinstance(kind, types.Float):
            return builder.fcmp_ordered(symbol, a, b)
        return (builder.icmp_signed if kind.signed else builder.icmp_unsigned)(symbol, a, b)

    return emit


def _llvm_function(name: str) -> Callable[..., Any]:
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
    (operator.truediv, "fdiv", ""),
    (operator.and_, "", "and_"),
    (operator.or_, "", "or_"),
    (operator.lshift, "", "shl"),
    (operator.rshift, "", "ashr", "lshr"),
):
    _define(_function, _instruction(*_instructions))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), _comparison(_symbol), test=True)
_define(operator.neg, _instruction("fneg", "neg"), arity=1)
_define(operator.invert, _instruction("", "not_"), arity=1)
_define(np.sqrt, _llvm_function("sqrt"), arity=1)
_define(np.floor, _llvm_function("floor"), arity=1)
_define(np.rint, _llvm_function("rint"), arity=1)
_define(abs, _llvm_function("fabs"), arity=1)


@intrinsic
def cast(_: Any, value: Any, kind: Any) -> Any:
    """``kind(value)``, such as ``np.float32(value)``, for a number or a pack."""
    result = _shaped_like(value, kind.instance_type)
    return result(result, kind), lambda _, __, ___, arguments: arguments[0]


@intrinsic
def viewed(_: Any, value: Any, kind: Any) -> Any:
    """The same bits, read as another kind of number."""
    result = _shaped_like(value, kind.instance_type)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(value, kind), generate


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    """a if the condition holds and otherwise b, with no branch. See ``_common_type``."""
    result = _shaped_like(condition, _kind(_common_type(a, b)))
    return result(condition, result, result), lambda _, builder, __, args: builder.select(*args)


@intrinsic
def last_lane(_: Any, condition: Any, count: Any) -> Any:
    """The last of the first ``count`` lanes in which the condition holds, or −1."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.zext(builder.bitcast(arguments[0], ir.IntType(WIDTH)), ir.IntType(64))
        most, one = bits.type(WIDTH), bits.type(1)
        count = builder.select(builder.icmp_signed("<", arguments[1], most), arguments[1], most)
        bits = builder.and_(bits, builder.sub(builder.shl(one, count), one))
        return builder.sub(bits.type(63), builder.ctlz(bits, cgutils.false_bit))

    return types.int64(condition, types.int64), generate


@intrinsic
def anywhere(_: Any, condition: Any) -> Any:
    """Whether the condition holds in any lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(
            arguments[0], ir.IntType(WIDTH if isinstance(condition, Pack) else 1)
        )
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows, pack = signature.args[0], Pack(signature.args[0].dtype)
    array = context.make_array(rows)(context, builder, arguments[0])
    first = cgutils.get_item_pointer(context, builder, rows, array, arguments[1:3])
    return builder.bitcast(first, context.get_value_type(pack).as_pointer())


@intrinsic
def load(_: Any, rows: Any, row: Any, lane: Any) -> Any:
    """The pack ``rows[row, lane : lane + WIDTH]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return Pack(rows.dtype)(rows, types.intp, types.intp), generate


@intrinsic
def store(_: Any, rows: Any, row: Any, lane: Any, pack: Any) -> Any:
    """``rows[row, lane : lane + WIDTH] = pack``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)

    return types.void(rows, types.intp, types.intp, Pack(rows.dtype)), generate


def _entries(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> list[Any]:
    """For each lane, ``count`` numbers from its place in a table."""
    (table, index), (array, places) = signature.args[:2], arguments[:2]
    data = context.make_array(table)(context, builder, array).data
    item = context.get_data_type(table.dtype)
    entry = item if count == 1 else ir.VectorType(item, count)
    lanes = [places]
    if isinstance(index, Pack):
        lanes = [builder.extract_element(places, _INDEX(lane)) for lane in range(WIDTH)]
    skipped = arguments[2:] and builder.gep(data, arguments[2:])
    starts = [builder.gep(skipped or data, [builder.zext(lane, cgutils.intp_t)]) for lane in lanes]
    return [builder.load(builder.bitcast(start, entry.as_pointer()), align=4) for start in starts]


@intrinsic
def one_at(_: Any, table: Any, index: Any) -> Any:
    """``table.flat[index]``."""
    result = _shaped_like(index, table.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = _entries(context, builder, signature, arguments, 1)
        if not isinstance(index, Pack):
            return entries[0]
        pack = context.get_value_type(result)(ir.Undefined)
        for lane, entry in enumerate(entries):
            pack = builder.insert_element(pack, entry, _INDEX(lane))
        return pack

    return result(table, _shaped_like(index, types.int32)), generate


@intrinsic
def four_at(_: Any, table: Any, index: Any, skip: Any) -> Any:
    """The four entries from ``table.flat[index + skip]`` on, for about the price of one."""
    result = types.UniTuple(_shaped_like(index, table.dtype), 4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = _entries(context, builder, signature, arguments, 4)
        if isinstance(index, Pack):
            columns = _transposed(builder, entries)
        else:
            columns = [builder.extract_element(entries[0], _INDEX(k)) for k in range(4)]
        return context.make_tuple(builder, result, columns)

    return result(table, _shaped_like(index, types.int32), types.intp), generate


def _transposed(builder: Any, entries: list[Any]) -> list[Any]:
    """Four packs from each lane's four numbers, by shuffles within groups of four lanes."""

    def joined(parts: list[Any]) -> Any:
        if len(parts) == 1:
            return parts[0]
        halves = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
        return _shuffled(builder, *halves, list(range(4 * len(parts))))

    def woven(a: Any, b: Any, pattern: tuple[int, ...]) -> list[Any]:
        groups = range(0, WIDTH, 4)
        orders = [[group + half + k for group in groups for k in pattern] for half in (0, 2)]
        return [_shuffled(builder, a, b, order) for order in orders]

    rows = [joined(entries[k::4]) for k in range(4)]
    upper, lower = (woven(rows[k], rows[k + 1], (0, WIDTH, 1, WIDTH + 1)) for k in (0, 2))
    pairs = zip(upper, lower, strict=True)
    return [column for a, b in pairs for column in woven(a, b, (0, 1, WIDTH, WIDTH + 1))]


def _selector(predicate: str) -> Any:
    @intrinsic
    def select(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(predicate, *arguments), *arguments)

        kind = _common_type(a, b)
        return kind(kind, kind), generate

    return select


# One instruction each, in the type of a pack or else of the first. The built-ins also look for NaN.
smaller, larger = _selector("<"), _selector(">")


@intrinsic(prefer_literal=True)
def stack_array(_: Any, rows: Any, columns: Any, kind: Any) -> Any:
    """An array that LLVM knows nothing else points to, which spares it all checks for overlap."""
    if not all(isinstance(size, types.IntegerLiteral) for size in (rows, columns)):
        return None
    array_type = types.Array(kind.instance_type, 2, "C")
    height, width = rows.literal_value, columns.literal_value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = context.get_data_type(kind.instance_type)
        size = context.get_abi_sizeof(item)
        memory = cgutils.alloca_once(builder, item, size=height * width)
        memory.align = 64
        array = context.make_array(array_type)(context, builder)
        shape, strides = (
            [cgutils.intp_t(n) for n in pair] for pair in ((height, width), (width * size, size))
        )
        context.populate_array(
            array, data=memory, shape=shape, strides=strides, itemsize=size, meminfo=None
        )
        return array._getvalue()

    return array_type(rows, columns, kind), generate


@intrinsic
def is_raised(_: Any, flag: Any) -> Any:
    """Read a one-byte flag that another thread may set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(flag)(context, builder, arguments[0]).data
        value = builder.load_atomic(data, "monotonic", 1, typ=ir.IntType(8))
        return builder.icmp_unsigned("!=", value, value.type(0))

    return types.boolean(flag), generate


@intrinsic
def threefry(_: Any, key0: Any, key1: Any, counter0: Any, counter1: Any) -> Any:
    """Threefry-2x32, in LLVM because Numba widens all integer arithmetic to 64 bits."""
    kind = _shaped_like(_common_type(key0, counter0), types.uint32)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def word(number: int) -> Any:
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


@intrinsic
def contracted(_: Any, values: Any, patch: Any, weights: Any) -> Any:
    """A patch's values summed with three weights for each axis, all components at once."""
    axes = len(weights)
    vector = ir.VectorType(ir.FloatType(), PATCH_ENTRIES[axes])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def weighted(term: Any, axis: int, node: int) -> Any:
            weight = builder.extract_value(arguments[2], [axis, node])
            weight = builder.insert_element(vector(None), weight, _INDEX(0))
            everywhere = ir.VectorType(_INDEX, vector.count)(None)
            return builder.fmul(term, builder.shuffle_vector(weight, weight, everywhere))

        data = context.make_array(values)(context, builder, arguments[0]).data
        first = builder.mul(arguments[1], arguments[1].type(3**axes))
        rows = builder.gep(builder.bitcast(data, vector.as_pointer()), [first])
        places = [builder.gep(rows, [_INDEX(point)]) for point in range(3**axes)]
        terms = [builder.load(place, align=4, typ=vector) for place in places]
        for axis in reversed(range(axes)):
            parts = [weighted(term, axis, number % 3) for number, term in enumerate(terms)]
            terms = [builder.fadd(builder.fadd(a, b), c) for a, b, c in batched(parts, 3)]
        entries = [builder.extract_element(terms[0], _INDEX(k)) for k in range(vector.count)]
        return context.make_tuple(builder, signature.return_type, entries)

    return types.UniTuple(types.float32, vector.count)(values, types.int64, weights), generate


def host_processor() -> str:
    return binding.get_host_cpu_name()
