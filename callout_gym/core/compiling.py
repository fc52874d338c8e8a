"""The `kernel` decorator: Numba with a cache that stays valid and works in read-only installs."""

import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from callout_gym.core.arrays import Floats32

Function = TypeVar("Function", bound=Callable[..., Any])

_CORE = Path(__file__).parent
# Kernels freeze the constants of these files, wherever they are imported.
_ALWAYS_READ = (_CORE / "compiling.py", _CORE / "layout.py")
_fingerprints: dict[str, str] = {}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It cannot allocate: pass scratch arrays in.

    Without allocation there is no reference counting, which would cost more than the rules do.
    """
    return _compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a small function that only other kernels call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(Function, numba.njit(function, _nrt=False, forceinline=True, **options))


@inlined
def fill(values: Floats32, value: float | np.float32) -> None:
    """Set every element of a C-ordered array. Unlike `values[:] = value`, this vectorises."""
    flat = values.flat
    for index in range(values.size):
        flat[index] = value


def allocating_kernel(function: Function) -> Function:
    """Compile a function that may make arrays of its own, away from the hot path."""
    return _compiled(function)


def hot_kernel(function: Function) -> Function:
    """A `kernel` that runs on every step, and always with arguments of the same types.

    It skips Numba's dispatch, which takes microseconds for a tuple of arrays, and so checks
    nothing: the caller guarantees each array's dtype, rank and C order.
    """
    dispatcher: Any = kernel(function)
    machine_code = None

    @functools.wraps(function)
    def call(*arguments: object) -> object:
        nonlocal machine_code
        if machine_code is None:
            machine_code = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return machine_code(*arguments)

    return cast(Function, call)


def _compiled(function: Function, **options: bool) -> Function:
    folder = _cache_root()
    usual = numba.config.CACHE_DIR
    if folder is not None:
        numba.config.CACHE_DIR = str(folder / _fingerprint(function))
    try:
        jit = numba.njit(
            cache=folder is not None,
            nogil=True,
            no_cfunc_wrapper=True,
            error_model="numpy",
            **options,
        )
        return cast(Function, jit(function))
    finally:
        numba.config.CACHE_DIR = usual


def _fingerprint(function: Callable[..., Any]) -> str:
    """Hash a kernel's file and those of the kernels it imports, which Numba does not watch."""
    module = function.__module__
    if module not in _fingerprints:
        digest = hashlib.sha256()
        for path in (*_ALWAYS_READ, Path(function.__code__.co_filename)):
            digest.update(path.read_bytes())
        for value in list(function.__globals__.values()):
            if numba.extending.is_jitted(value) and value.py_func.__module__ != module:
                digest.update(_fingerprint(value.py_func).encode())
        _fingerprints[module] = digest.hexdigest()[:16]
    return _fingerprints[module]


@functools.cache
def _cache_root() -> Path | None:
    """The first writable place for compiled code, or None to compile in every process."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for base in (numba.config.CACHE_DIR, user_cache, _CORE / "__pycache__"):
        if not base or str(base).startswith("~"):
            continue
        folder = Path(base) / "callout-gym"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    return None


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the pause, once, when one of our kernels is not in the cache."""

    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and started.data["dispatcher"].__module__.startswith("callout_"):
            self.announced = True
            later = (
                "Later runs start at once."
                if _cache_root()
                else "Set NUMBA_CACHE_DIR to a writable folder to keep the result."
            )
            print(f"callout-gym: compiling, which takes some seconds. {later}", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Numba requires this method."""


event.register("numba:compile", _Announcer())
