"""Asking for memory before it is needed. A large batch does not fit the processor's cache."""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from callout_gym.core.arrays import Array
from callout_gym.core.compiling import inlined

_LINE = 64  # bytes
_UNCOMPILED = bool(config.DISABLE_JIT)  # Python cannot call an intrinsic


@inlined
def prefetch(array: Array) -> None:
    """Start loading a contiguous array, without waiting for it."""
    if _UNCOMPILED:
        return
    for offset in range(0, array.size * array.itemsize, _LINE):
        _prefetch_line(array, offset)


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
