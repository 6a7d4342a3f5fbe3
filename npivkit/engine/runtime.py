"""The process's settings while npivkit computes: threads, warnings and memory.

Blocks of rows go to threads. BLAS keeps to one, since the products are small, its threads would
fight those for the cores, and their number would change the rounding.
"""

import functools
import os
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Literal, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")

_limiting = threading.Lock()


@functools.cache
def _controller() -> Any:
    # glibc returns a block's temporaries to the system, and faults them in again for the next
    # block, until it has seen one larger array freed. This one is never touched, so it is free.
    np.empty(2**25 - 2**16, np.uint8)
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is global to the process, and only the thread that set it can lift it again."""
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


def cores() -> int:
    """How many threads a fit may use by default. A worker of Dask or joblib shares its machine."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            distributed.get_worker()
            return 1
    from joblib import cpu_count  # it heeds affinity, and a container's quota

    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(int(cpu_count()), int(limit))) if limit.isdigit() else int(cpu_count())


def threaded(function: Callable[[S], T], items: Sequence[S], jobs: int | None) -> Iterator[T]:
    """`map` on threads. They run only a little ahead, so few results are ever waiting."""
    jobs = 1 if len(items) < 2 else jobs or cores()
    if jobs == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(jobs) as pool:
        running: deque[Future[T]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > jobs:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


@contextmanager
def filtered(action: Literal["ignore", "error"], category: type[Warning]) -> Iterator[None]:
    """A warning filter for this thread alone.

    `warnings.catch_warnings` swaps the filters of the whole process, so that two threads can
    leave each other's in place. This adds a filter whose category matches only here and now.
    """
    owners = {threading.get_ident()}

    class Matcher(type):
        def __subclasscheck__(cls, other: type) -> bool:
            return threading.get_ident() in owners and issubclass(other, category)

    entry = (action, None, Matcher(category.__name__, (Warning,), {}), None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        owners.clear()
        with suppress(ValueError):
            filters.remove(entry)
