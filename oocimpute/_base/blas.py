"""Holding BLAS to one thread, as each of our tasks has one core."""

import sys
import threading
from contextlib import ExitStack
from functools import lru_cache

from threadpoolctl import ThreadpoolController


@lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """The loaded BLAS libraries. Finding them can take as long as a small pass, so the result is
    cached until the number of imported `modules` changes."""
    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The limit applies to the whole process, so it is lifted when the last `with` block ends.

    Each new block also limits any BLAS loaded since the first, such as SciPy's, which Numba loads.
    """

    def __init__(self) -> None:
        self._lock, self._uses, self._limits = threading.Lock(), 0, ExitStack()
        self._limited: ThreadpoolController | None = None

    def __enter__(self) -> None:
        with self._lock:
            if (libraries := _libraries(len(sys.modules))) is not self._limited:
                self._limits.enter_context(libraries.limit(limits=1))
                self._limited = libraries
            self._uses += 1

    def __exit__(self, *failure: object) -> None:
        with self._lock:
            self._uses -= 1
            if not self._uses:
                self._limits.close()
                self._limited = None


ONE_BLAS_THREAD = _Limit()
