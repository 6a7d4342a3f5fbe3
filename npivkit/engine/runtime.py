"""The process's settings while npivkit computes: BLAS threads, warnings and memory.

npivkit's products are small, so threads cost more than they save, and NumPy's and SciPy's separate
thread pools fight over the cores.
"""

import functools
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Literal

import numpy as np
from threadpoolctl import ThreadpoolController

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
