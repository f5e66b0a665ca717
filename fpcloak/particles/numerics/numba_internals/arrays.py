"""These functions load packs from arrays, and store packs in them."""

from itertools import batched
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fpcloak.particles.numerics.numba_internals.packs import (
    INDEX,
    WIDTH,
    Pack,
    entries_of,
    shaped_like,
    shuffled,
)

# The values at a point of a patch are padded to fill a vector register, in 2D and in 3D.
PATCH_ENTRIES = {2: 8, 3: 16}


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit code for a pointer to the pack that starts at ``rows[row, lane]``."""
    rows, pack = signature.args[0], Pack(signature.args[0].dtype)
    array = context.make_array(rows)(context, builder, arguments[0])
    first = cgutils.get_item_pointer(context, builder, rows, array, arguments[1:3])
    return builder.bitcast(first, context.get_value_type(pack).as_pointer())


@intrinsic
def load(_: Any, rows: Any, row: Any, lane: Any) -> Any:
    """Return the pack ``rows[row, lane : lane + WIDTH]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return Pack(rows.dtype)(rows, types.intp, types.intp), generate


@intrinsic
def store(_: Any, rows: Any, row: Any, lane: Any, pack: Any) -> Any:
    """Write a pack to ``rows[row, lane : lane + WIDTH]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)

    return types.void(rows, types.intp, types.intp, Pack(rows.dtype)), generate


def _entries(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> list[Any]:
    """Emit code that loads, for each lane, ``count`` numbers from that lane's index in a table."""
    (table, index), (array, places) = signature.args[:2], arguments[:2]
    data = context.make_array(table)(context, builder, array).data
    item = context.get_data_type(table.dtype)
    entry = item if count == 1 else ir.VectorType(item, count)
    lanes = [places]
    if isinstance(index, Pack):
        lanes = [builder.extract_element(places, INDEX(lane)) for lane in range(WIDTH)]
    skipped = arguments[2:] and builder.gep(data, arguments[2:])
    starts = [builder.gep(skipped or data, [builder.zext(lane, cgutils.intp_t)]) for lane in lanes]
    return [builder.load(builder.bitcast(start, entry.as_pointer()), align=4) for start in starts]


@intrinsic
def one_at(_: Any, table: Any, index: Any) -> Any:
    """Return ``table.flat[index]``, for one index or a pack of them."""
    result = shaped_like(index, table.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = _entries(context, builder, signature, arguments, 1)
        if not isinstance(index, Pack):
            return entries[0]
        pack = context.get_value_type(result)(ir.Undefined)
        for lane, entry in enumerate(entries):
            pack = builder.insert_element(pack, entry, INDEX(lane))
        return pack

    return result(table, shaped_like(index, types.int32)), generate


@intrinsic
def four_at(_: Any, table: Any, index: Any, skip: Any) -> Any:
    """Return the four entries from ``table.flat[index + skip]`` on, for about the cost of one."""
    result = types.UniTuple(shaped_like(index, table.dtype), 4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = _entries(context, builder, signature, arguments, 4)
        if isinstance(index, Pack):
            columns = transposed(builder, entries)
        else:
            columns = [builder.extract_element(entries[0], INDEX(k)) for k in range(4)]
        return context.make_tuple(builder, result, columns)

    return result(table, shaped_like(index, types.int32), types.intp), generate


def transposed(builder: Any, entries: list[Any]) -> list[Any]:
    """Emit code that turns a vector of four numbers for each lane into four packs."""

    def joined(parts: list[Any]) -> Any:
        if len(parts) == 1:
            return parts[0]
        halves = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
        return shuffled(builder, *halves, list(range(4 * len(parts))))

    return transposed_in_fours(builder, [joined(entries[k::4]) for k in range(4)])


def transposed_in_fours(builder: Any, rows: list[Any]) -> list[Any]:
    """Emit code that transposes each group of four lanes of four packs, as a 4 × 4 matrix.

    Shuffles within such groups are fast.
    """

    def woven(a: Any, b: Any, pattern: tuple[int, ...]) -> list[Any]:
        groups = range(0, WIDTH, 4)
        orders = [[group + half + k for group in groups for k in pattern] for half in (0, 2)]
        return [shuffled(builder, a, b, order) for order in orders]

    upper, lower = (woven(rows[k], rows[k + 1], (0, WIDTH, 1, WIDTH + 1)) for k in (0, 2))
    pairs = zip(upper, lower, strict=True)
    return [column for a, b in pairs for column in woven(a, b, (0, 1, WIDTH, WIDTH + 1))]


@intrinsic(prefer_literal=True)
def stack_array(_: Any, rows: Any, columns: Any, kind: Any) -> Any:
    """Return an uninitialised array on the stack, of a shape that is known when compiling.

    LLVM knows that nothing else points to it, which spares it all checks for overlap.
    """
    if not all(isinstance(size, types.IntegerLiteral) for size in (rows, columns)):
        return None
    item_type = kind.dtype if isinstance(kind, types.DType) else kind.instance_type
    array_type = types.Array(item_type, 2, "C")
    height, width = rows.literal_value, columns.literal_value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = context.get_data_type(item_type)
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


def _contraction(builder: Any, data: Any, patch: Any, weights: list[Any]) -> Any:
    """Emit code that sums one patch's values with their interpolation weights, for one particle.

    The components of the medium stand side by side in a vector.
    """
    axes = len(weights) // 3
    vector = ir.VectorType(ir.FloatType(), PATCH_ENTRIES[axes])

    def weighted(term: Any, axis: int, node: int) -> Any:
        weight = builder.insert_element(vector(None), weights[3 * axis + node], INDEX(0))
        return builder.fmul(term, shuffled(builder, weight, weight, [0] * vector.count))

    first = builder.mul(patch, patch.type(3**axes))
    rows = builder.gep(builder.bitcast(data, vector.as_pointer()), [first])
    places = [builder.gep(rows, [INDEX(point)]) for point in range(3**axes)]
    terms = [builder.load(place, align=4, typ=vector) for place in places]
    for axis in reversed(range(axes)):
        parts = [weighted(term, axis, number % 3) for number, term in enumerate(terms)]
        terms = [builder.fadd(builder.fadd(a, b), c) for a, b, c in batched(parts, 3)]
    return terms[0]


def _contractions(builder: Any, data: Any, packs: list[Any], count: int) -> list[Any]:
    """Emit ``_contraction`` for each lane of the ``packs``, and return its ``count`` components.

    The first pack holds the patches, and the others their weights. Each component is a pack.
    """
    spilled = [cgutils.alloca_once_value(builder, pack) for pack in packs]
    found = cgutils.alloca_once(builder, ir.VectorType(ir.FloatType(), count), size=WIDTH)
    with cgutils.for_range(builder, INDEX(WIDTH)) as loop:
        patch, *weights = (
            builder.load(
                builder.gep(builder.bitcast(at, p.type.element.as_pointer()), [loop.index])
            )
            for at, p in zip(spilled, packs, strict=True)
        )
        builder.store(_contraction(builder, data, patch, weights), builder.gep(found, [loop.index]))
    fours = builder.bitcast(found, ir.VectorType(ir.FloatType(), 4).as_pointer())
    places = [range(first, WIDTH * count // 4, count // 4) for first in range(count // 4)]
    groups = [[builder.load(builder.gep(fours, [INDEX(n)])) for n in each] for each in places]
    return [pack for group in groups for pack in transposed(builder, group)]


@intrinsic
def contracted(_: Any, values: Any, patch: Any, weights: Any) -> Any:
    """Return the medium's components in a patch, interpolated by three weights for each axis."""
    result = types.UniTuple(shaped_like(patch, types.float32), PATCH_ENTRIES[len(weights)])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(values)(context, builder, arguments[0]).data
        flat = [value for _, value in entries_of(builder, weights, arguments[2])]
        if isinstance(patch, Pack):
            entries = _contractions(builder, data, [arguments[1], *flat], result.count)
        else:
            found = _contraction(builder, data, arguments[1], flat)
            entries = [builder.extract_element(found, INDEX(k)) for k in range(result.count)]
        return context.make_tuple(builder, result, entries)

    return result(values, shaped_like(patch, types.int32), weights), generate
