"""These functions load packs from the records of a structured array, and store packs in them.

Records are read and written four words at a time. The compiler drops those that nobody uses.
"""

from collections import namedtuple
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fpcloak.particles.numerics.numba_internals.arrays import transposed, transposed_in_fours
from fpcloak.particles.numerics.numba_internals.packs import (
    INDEX,
    WIDTH,
    Pack,
    assembled,
    entries_of,
    shuffled,
)

_WORDS, _FOUR = ir.VectorType(INDEX, WIDTH), ir.VectorType(INDEX, 4)


def _numbers(record: Any, name: str) -> list[tuple[Any, int]]:
    """Return the type and the byte offset of each number in the field ``name`` of a record."""
    kind, offset = record.typeof(name), record.offset(name)
    if not isinstance(kind, types.NestedArray):
        return [(kind, offset)]
    return [(kind.dtype, offset + n * kind.dtype.bitwidth // 8) for n in range(kind.nitems)]


def _as_pack(kind: Any) -> Pack:
    return Pack(types.int32 if kind == types.uint8 else kind)


@cache
def _packed(record: Any) -> Any:
    """Return the type of a named tuple that has a record's fields as packs."""
    fields = [[_as_pack(kind) for kind, _ in _numbers(record, name)] for name in record.fields]
    kinds = [field[0] if len(field) == 1 else types.Tuple(field) for field in fields]
    return types.BaseTuple.from_types(kinds, namedtuple("Records", record.fields))


def _places(context: Any, builder: Any, records: Any, arguments: Any) -> list[Any]:
    """Emit code for the address of each lane's record, which is at most 2 GB from the first."""
    data = context.make_array(records)(context, builder, arguments[0]).data
    data = builder.bitcast(data, ir.IntType(8).as_pointer())
    offsets = builder.mul(arguments[1], _WORDS([records.dtype.size] * WIDTH))
    lanes = (builder.extract_element(offsets, INDEX(lane)) for lane in range(WIDTH))
    return [builder.gep(data, [builder.zext(lane, cgutils.intp_t)]) for lane in lanes]


def _four_words(builder: Any, place: Any, word: int) -> Any:
    return builder.bitcast(builder.gep(place, [INDEX(4 * word)]), _FOUR.as_pointer())


@intrinsic
def gathered(_: Any, records: Any, index: Any) -> Any:
    """Return ``records[index]``, which for a pack of indices is a named tuple of packs."""
    record = records.dtype
    assert record.size >= 16

    def of_one(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(records)(context, builder, arguments[0]).data
        return builder.gep(data, [arguments[1]])

    def of_pack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _places(context, builder, records, arguments)

        @cache
        def four_from(first: int) -> list[Any]:
            fours = [builder.load(_four_words(builder, at, first), align=4) for at in places]
            return transposed(builder, fours)

        def word(offset: int) -> Any:
            first = min(offset // 16 * 4, record.size // 4 - 4)
            return four_from(first)[offset // 4 - first]

        def number(kind: Any, offset: int) -> tuple[Any, Any]:
            bits = word(offset)
            if kind == types.float64:
                order = [half + lane for lane in range(WIDTH) for half in (0, WIDTH)]
                bits = shuffled(builder, bits, word(offset + 4), order)
            elif kind in (types.boolean, types.uint8):
                bits = builder.lshr(bits, _WORDS([8 * (offset % 4)] * WIDTH))
                bits = builder.and_(bits, _WORDS([255] * WIDTH))
            if kind == types.boolean:
                bits = builder.icmp_unsigned("!=", bits, _WORDS(None))
            return _as_pack(kind), builder.bitcast(bits, context.get_value_type(_as_pack(kind)))

        numbers = (number(*each) for name in record.fields for each in _numbers(record, name))
        return assembled(context, builder, signature.return_type, numbers)

    if isinstance(index, Pack):
        return _packed(record)(records, index), of_pack
    return record(records, types.intp), of_one


@intrinsic
def scatter(_: Any, records: Any, index: Any, values: Any) -> Any:
    """Write a named tuple of packs to the fields of those names in ``records[index]``.

    Fields are written in groups of four words, and the rest of each such group becomes 0.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = [each for name in values.fields for each in _numbers(records.dtype, name)]
        entries, words = iter(entries_of(builder, values, arguments[2])), {}
        for kind, offset in numbers:
            count = kind.bitwidth // 32
            pack = assembled(context, builder, Pack(kind), entries)
            bits = builder.bitcast(pack, ir.VectorType(INDEX, count * WIDTH))
            for part in range(count):
                order = list(range(part, count * WIDTH, count))
                words[offset // 4 + part] = shuffled(builder, bits, bits, order)
        places = _places(context, builder, records, arguments)
        for first in sorted({word // 4 * 4 for word in words}):
            rows = transposed_in_fours(
                builder, [words.get(first + k, _WORDS(None)) for k in range(4)]
            )
            for lane, place in enumerate(places):
                row, own = rows[lane % 4], list(range(lane // 4 * 4, lane // 4 * 4 + 4))
                target = _four_words(builder, place, first)
                builder.store(shuffled(builder, row, row, own), target, align=4)

    return types.void(records, index, values), generate
