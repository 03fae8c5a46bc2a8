"""The one way that functions are compiled, and the cache that keeps them between processes."""

import hashlib
import inspect
import pickle
import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from numbers import Number
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import caching, registry, serialize

_OPTIONS: dict[str, Any] = {
    # Sums may be reordered, but NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
}
_UNWRAPPED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache where some folder is writable."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    compiled = _Kernel(function, {}, {"nopython": True, "nogil": True, **_OPTIONS})
    with suppress(RuntimeError, OSError):
        compiled.enable_caching()
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a kernel: inlined into it, and never called from Python."""
    return numba.njit(forceinline=True, **_UNWRAPPED, **_OPTIONS)(function)


class _Kernel(registry.CPUDispatcher):
    def enable_caching(self) -> None:
        self._cache = _Cache(self.py_func)


class _Cache(caching.FunctionCache):
    """A file for each signature, headed by a hash of its content and of the kernel's sources.

    Numba's own cache notices neither a damaged file nor a change to a helper in another module.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._sources = _sources(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(OSError):
            file = self._file(signature, context.codegen())
            seal, _, code = file.read_bytes().partition(b"\n")
            if seal == self._seal(file, code):
                return self._impl.rebuild(context, pickle.loads(code))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._impl.check_cachable(compiled):
            return
        file = self._file(signature, compiled.codegen)
        code = serialize.dumps(self._impl.reduce(compiled))
        partial = file.with_suffix(f".{secrets.token_hex(4)}")
        with suppress(OSError):
            try:
                partial.write_bytes(self._seal(file, code) + b"\n" + code)
                partial.replace(file)
            finally:
                partial.unlink(missing_ok=True)

    def _file(self, signature: Any, codegen: Any) -> Path:
        key = hashlib.sha256(repr(self._index_key(signature, codegen)).encode()).hexdigest()
        return Path(self.cache_path, f"{self._impl.filename_base}.{key[:16]}.nbc")

    def _seal(self, file: Path, code: bytes) -> bytes:
        return hashlib.sha256(self._sources + file.name.encode() + code).hexdigest().encode()


def _sources(function: Callable[..., Any]) -> bytes:
    """A hash of the function's module, of ours that it imports in turn, and of their constants."""
    digest = hashlib.sha256(numba.__version__.encode())
    packages = {name.partition(".")[0] for name in (__name__, function.__module__)}
    modules: list[Any] = [inspect.getmodule(function)]
    for module in modules:
        digest.update(text := _text(module))
        if b"numba" not in text and __name__.encode() not in text:
            continue  # It has no compiled code, so what it imports cannot be in a kernel.
        for name, value in vars(module).items():
            if isinstance(value, Number):
                digest.update(f"{name}={value}".encode())
            elif (home := inspect.getmodule(value)) and home not in modules:
                modules += [home] if home.__name__.partition(".")[0] in packages else []
    return digest.digest()


@cache
def _text(module: ModuleType) -> bytes:
    return Path(getattr(module, "__file__", None) or "").read_bytes()
