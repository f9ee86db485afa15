"""Limiting the threads of BLAS, the library behind NumPy's matrix products.

BLAS uses every core for each product. Where we run a task on every core ourselves, its threads
would only compete with ours.
"""

import contextvars
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from teraeof.graph.enclosing_task import own_threads

T = TypeVar("T")

# On vectors up to this length, BLAS's threads take longer to wake than to work, and then spin.
_SHORT_VECTOR_LENGTH = 20_000


class _SharedLimit:
    """A limit of one BLAS thread, which lasts while anyone in this process holds it.

    The limit is the whole process's. If two threads each put back what they had found, the later
    one would leave it in force for good.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_holders = 0
        self._limit: Any = None

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        """The controller of this process's thread pools, which are searched for only once."""
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if self._n_holders == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._n_holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_holders -= 1
            if self._n_holders == 0:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _SharedLimit()


def limit_blas_to_one_thread() -> AbstractContextManager[None]:
    """Return a context in which BLAS has one thread."""
    return _ONE_BLAS_THREAD


def limit_blas_if_short(length: int) -> AbstractContextManager[Any]:
    """Return a context in which BLAS has one thread, if vectors of that length are short."""
    if length <= _SHORT_VECTOR_LENGTH:
        return limit_blas_to_one_thread()
    return nullcontext()


def run_on_threads(calls: Sequence[Callable[[], T]]) -> list[T]:
    """Call some functions side by side on this machine's cores, and return their results in order.

    Each runs in a copy of the caller's context, and so under the caller's ``np.errstate``.
    """
    if len(calls) == 1:
        return [calls[0]()]

    contexts = [contextvars.copy_context() for _ in calls]
    with limit_blas_to_one_thread(), ThreadPoolExecutor(own_threads()) as pool:
        return list(pool.map(contextvars.Context.run, contexts, calls))
