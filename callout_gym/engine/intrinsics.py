"""What Numba cannot say: ask for memory early, transpose by shuffles, and watch another thread.

A batch does not fit the processor's cache, so a step spends most of its time waiting for memory.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from callout_gym.core import Array, Floats32, Ints, inlined

LINE = 64  # bytes
_TILE = 8
# Each round pairs the rows that lie a distance apart, and swaps their blocks of that length.
_ROUNDS = (
    (4, ((0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15))),
    (2, ((0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15))),
    (1, ((0, 8, 2, 10, 4, 12, 6, 14), (1, 9, 3, 11, 5, 13, 7, 15))),
)
_UNCOMPILED = bool(config.DISABLE_JIT)  # Python cannot call an intrinsic


@inlined
def prefetch_at(array: Array, offset: int) -> None:
    """Start loading the line at a number of bytes into an array. Any number is safe."""
    if not _UNCOMPILED:
        _prefetch_line(array, offset)


@inlined
def watched(counter: Ints) -> int:
    """The first element of an array that another thread writes."""
    return int(counter[0] if _UNCOMPILED else _load_afresh(counter))


@inlined
def transpose(source: Floats32, target: Floats32, next_target: Array) -> None:
    """Write the columns of `source`, [n, 8], one after another from the start of `target`.

    The next lane's target is prefetched on the way, as all at once it would fill the queue.
    """
    n = len(source)
    if _UNCOMPILED or n < _TILE:
        for row in range(n):
            for column in range(_TILE):
                target[column * n + row] = source[row, column]
    else:
        for row in range(0, n, _TILE):
            for line in range(5):  # a bidder has 40 bytes in the observation
                prefetch_at(next_target, 40 * row + LINE * line)
            _transpose_tile(source, target, min(row, n - _TILE), n)


@intrinsic  # type: ignore[untyped-decorator]
def _transpose_tile(typing_context: Any, source: Any, target: Any, row: Any, n: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def eight_at(argument: int, offset: Any) -> Any:
            array = context.make_array(signature.args[argument])
            start = array(context, builder, arguments[argument]).data
            vector = ir.VectorType(ir.FloatType(), _TILE)
            return builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())

        first, length = arguments[2:]
        number = first.type
        offsets = (builder.mul(builder.add(first, number(k)), number(_TILE)) for k in range(_TILE))
        rows = [builder.load(eight_at(0, offset), align=4) for offset in offsets]
        for distance, picks in _ROUNDS:
            lower, upper = (ir.VectorType(cgutils.int32_t, _TILE)(list(each)) for each in picks)
            rows = [
                builder.shuffle_vector(
                    rows[k & ~distance], rows[k | distance], upper if k & distance else lower
                )
                for k in range(_TILE)
            ]
        for column, values in enumerate(rows):
            offset = builder.add(first, builder.mul(length, number(column)))
            builder.store(values, eight_at(1, offset), align=4)

    return types.void(source, target, types.int64, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch_line(typing_context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.gep(builder.bitcast(start, cgutils.voidptr_t), [arguments[1]])
        options = [cgutils.int32_t(value) for value in (0, 3, 1)]  # to read, to keep, as data
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in (address, *options)])
        instruction = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(instruction, [address, *options])

    return types.void(array, offset), generate


@intrinsic  # type: ignore[untyped-decorator]
def _load_afresh(typing_context: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.load_atomic(start, "acquire", 8)

    return types.int64(counter), generate
