"""How kernels are compiled and cached, and the few things that Numba has no word for."""

import hashlib
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fpcloak.particles.numerics.numba_internals import common_type
from fpcloak.runtime.files import cache_directory, compilation_lock
from fpcloak.runtime.progress import compiling

# No reassociation: a particle's arithmetic must not depend on its lane. No reference counts:
# kernels allocate nothing, and threads would contend for the counts of shared tables.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nsz", "nnan"}, "_nrt": False}


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that dissolves into its kernel, so that loops around it can be vectorised."""
    unwrapped = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **unwrapped, **_OPTIONS)(function)


@cache
def _directory() -> Path:
    # Numba notices changes to a kernel's own file only, not to the helpers that it inlines.
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources))
    digest.update(numba.__version__.encode())
    return cache_directory(f"kernels-{digest.hexdigest()[:12]}")


class Kernel:
    """A cached function that releases the GIL. Variants of one function need distinct names."""

    preparation_seconds = 0.0  # of all kernels, which the reported time of a run leaves out

    def __init__(self, function: Callable[..., Any], name: str, **options: Any) -> None:
        function.__qualname__ = self._name = name
        users_own, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_directory())
        try:
            self.dispatcher = numba.njit(cache=True, nogil=True, **(options or _OPTIONS))(function)
        finally:
            numba.config.CACHE_DIR = users_own

    def __call__(self, *arguments: Any) -> Any:
        if not self.dispatcher.signatures:
            self._prepare(tuple(numba.typeof(argument) for argument in arguments))
        return self.dispatcher(*arguments)

    def _prepare(self, signature: tuple[Any, ...]) -> None:
        """Load it if a mark says that it is cached, or else compile it, one process at a time."""
        processor = binding.get_host_cpu_name(), numba.config.CPU_NAME, numba.config.CPU_FEATURES
        variant = hashlib.sha256(repr((processor, signature, sys.version)).encode()).hexdigest()
        mark, start = _directory() / f"{self._name}-{variant[:12]}.compiled", time.perf_counter()
        if mark.exists():
            self.dispatcher.compile(signature)
        else:
            with compiling(), compilation_lock(_directory()):
                self.dispatcher.compile(signature)
                with suppress(OSError):
                    mark.touch()
        Kernel.preparation_seconds += time.perf_counter() - start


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


def _selector(predicate: str) -> Any:
    @intrinsic
    def select(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(predicate, *arguments), *arguments)

        kind = common_type(a, b)
        return kind(kind, kind), generate

    return select


# One instruction each, in the type of a pack or else of the first. The built-ins also look for NaN.
smaller, larger = _selector("<"), _selector(">")
