"""The process's settings while npivkit computes: threads and memory.

Blocks of rows go to threads. BLAS keeps to one, since the products are small, its threads would
fight those for the cores, and their number would change the rounding.
"""

import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import copy_context
from typing import Any, TypeVar

import attrs
import numpy as np
from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")


@functools.cache
def _controller() -> Any:
    # glibc returns a block's temporaries to the system, and faults them in again for the next
    # block, until it has seen one larger array freed. This one is never touched, so it is free.
    np.empty(2**25 - 2**16, np.uint8)
    return ThreadpoolController()


def _limit() -> Any:
    """A context in which BLAS has one thread: in the process, or under MKL in this thread."""
    return _controller().limit(limits=1, user_api="blas")


class _Keeper:
    """Holds the process's limit from the first call that needs it until the last has ended.

    Those may be on different threads, and threadpoolctl lets only the thread that set the limit
    lift it. So a thread of its own does both.
    """

    def __init__(self) -> None:
        self.lock, self.calls = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.calls:
                is_set, self.may_lift = threading.Event(), threading.Event()
                self.thread = threading.Thread(target=self._hold, args=(is_set,), daemon=True)
                self.thread.start()
                is_set.wait()
            self.calls += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.calls -= 1
            if not self.calls:
                self.may_lift.set()
                self.thread.join()

    def _hold(self, is_set: threading.Event) -> None:
        try:
            with _limit():
                is_set.set()
                self.may_lift.wait()
        finally:
            is_set.set()


_keeper = _Keeper()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or decorator, in which BLAS uses one thread.

    Calls may nest and overlap. Each also limits its own thread, since MKL's limit is per thread.
    """
    _controller()  # here, so that any failure reaches the caller
    with _keeper, _limit():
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
            # In the caller's context, so that a component's warnings reach the fit's notes.
            running.append(pool.submit(copy_context().run, one_blas_thread()(function), item))
            if len(running) > jobs:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _unseen(items: Iterable[T], total: int | None, label: str) -> Iterator[T]:
    return iter(items)


@attrs.frozen
class Workers:
    """How a fit does long work: on how many threads, and with what sign of progress."""

    jobs: int | None = 1  # None is every core
    # Given some items, their number if it is known, and a name for the work: the same items.
    track: Callable[[Iterable[Any], int | None, str], Iterator[Any]] = _unseen
    clock: Callable[[], AbstractContextManager[None]] = nullcontext  # for work with no steps

    def map(self, function: Callable[[S], T], items: Sequence[S], label: str) -> Iterator[T]:
        """The results come in the order of the items, whatever the number of threads."""
        return self.track(threaded(function, items, self.jobs), len(items), label)


ALONE = Workers()  # one thread, and no bar
