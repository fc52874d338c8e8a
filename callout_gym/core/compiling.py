"""The `kernel` decorator: Numba with a cache that stays valid and works in read-only installs."""

import contextlib
import functools
import gc
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event

from callout_gym.core.arrays import Floats32
from callout_gym.core.files import locked

Function = TypeVar("Function", bound=Callable[..., Any])

_CORE = Path(__file__).parent
# Kernels freeze the constants of these files, wherever they are imported.
_ALWAYS_READ = (_CORE / "compiling.py", _CORE / "layout.py")
_CACHE_ADVICE = "Set NUMBA_CACHE_DIR to a writable folder with free space to keep the result."
_MAX_WAIT = 30  # seconds, since the process that is compiling may have been suspended
_fingerprints: dict[str, str] = {}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It cannot allocate: pass scratch arrays in.

    Without allocation there is no reference counting, which would cost more than the rules do.
    """
    return _compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a small function that only other kernels call."""
    return _for_kernels(function, forceinline=True)


def pasted(function: Function) -> Function:
    """An `inlined` function that mostly calls large ones. It is compiled only within its caller.

    Compiled alone, it would have LLVM optimise all that it calls once more.
    """
    return _for_kernels(function, inline="always")


def _for_kernels(function: Function, **inlining: object) -> Function:
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(Function, numba.njit(function, _nrt=False, **inlining, **options))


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
    return _without_dispatch(function, kernel(function))


def hot_allocating_kernel(function: Function) -> Function:
    """A `hot_kernel` that may make arrays of its own."""
    return _without_dispatch(function, allocating_kernel(function))


def _without_dispatch(function: Function, dispatcher: Any) -> Function:
    machine_code = dispatcher if numba.config.DISABLE_JIT else None

    @functools.wraps(function)
    def call(*arguments: object) -> object:
        nonlocal machine_code
        if machine_code is None:
            with _in_turn(function), _without_collecting():
                machine_code = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return machine_code(*arguments)

    return cast(Function, call)


@contextlib.contextmanager
def _in_turn(function: Callable[..., Any]) -> Iterator[None]:
    """Wait for a process that is compiling this kernel, since its result will be in the cache."""
    with contextlib.ExitStack() as stack:
        if folder := _cache_root():
            name = f"{function.__module__}.{function.__name__}"
            with contextlib.suppress(OSError):  # compiling twice does no harm
                stack.enter_context(locked(folder, name, wait=_MAX_WAIT))
        yield


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Numba keeps most of the objects that it makes, so looking for garbage only costs time."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _compiled(function: Function, **options: bool) -> Function:
    if numba.config.DISABLE_JIT:  # the draws overflow on purpose, which NumPy would warn of
        return np.errstate(all="ignore")(function)
    dispatcher = numba.njit(
        function, nogil=True, no_cfunc_wrapper=True, error_model="numpy", **options
    )
    if folder := _cache_root():
        usual = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder / _fingerprint(function))
        with contextlib.suppress(RuntimeError):  # Numba could not make the folder
            dispatcher._cache = _Cache(function)
        numba.config.CACHE_DIR = usual
    return cast(Function, dispatcher)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache, except that a damaged file or a full disk only means compiling again."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            return self._drop_index()
        # Two processes that save different signatures at once can give them the same file.
        return found if found is None or found.signature.args == signature else self._drop_index()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            self._drop_index()  # or it could point to an older file, of another signature
            cause = getattr(error, "strerror", None) or type(error).__name__
            _say(f"cannot keep compiled code in {_cache_root()} ({cause}). {_CACHE_ADVICE}")

    def _drop_index(self) -> None:
        with contextlib.suppress(OSError):
            Path(self._cache_file._index_path).unlink()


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


@functools.cache
def _say(message: str) -> None:
    """Print a message the first time that it comes up."""
    print(f"callout-gym: {message}", file=sys.stderr)


@contextlib.contextmanager
def on_first_compile(action: Callable[[], object]) -> Iterator[None]:
    """Call `action` once, if a kernel has to be compiled and the result can be kept."""
    once = functools.cache(lambda: _cache_root() and action())
    with event.install_listener("numba:compile", _OnCompile(once)):
        yield


def _announce() -> None:
    later = "Later runs start at once." if _cache_root() else _CACHE_ADVICE
    _say(f"compiling, which takes some seconds. {later}")


class _OnCompile(event.Listener):  # type: ignore[misc]
    """Acts when one of our kernels is not in the cache."""

    def __init__(self, action: Callable[[], object]) -> None:
        self._action = action

    def on_start(self, started: Any) -> None:
        if str(started.data["dispatcher"].__module__).startswith("callout_"):
            self._action()

    def on_end(self, ended: Any) -> None:
        """Numba requires this method."""


event.register("numba:compile", _OnCompile(_announce))
