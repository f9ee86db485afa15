"""Limiting the threads of BLAS, the library behind NumPy's matrix products.

BLAS uses every core for each product. Where we run a task on every core ourselves, its threads
would only compete with ours.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# On vectors up to this length, BLAS's threads take longer to wake than to work, and then spin.
_SHORT_VECTOR_LENGTH = 20_000


@functools.cache
def _controller() -> ThreadpoolController:
    """Return the controller of this process's thread pools, which are searched for only once."""
    return ThreadpoolController()


def limit_blas_to_one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread at once, and return a context whose end lifts the limit."""
    return _controller().limit(limits=1, user_api="blas")


@functools.cache
def use_one_blas_thread_from_now_on() -> None:
    """Limit BLAS to one thread for the rest of this process's life. Later calls do nothing."""
    limit_blas_to_one_thread()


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
    with limit_blas_to_one_thread(), ThreadPoolExecutor(CPU_COUNT) as pool:
        return list(pool.map(contextvars.Context.run, contexts, calls))
