"""One BLAS thread while npivkit computes.

Its products are small, so threads cost more than they save, and NumPy's and SciPy's separate
thread pools fight over the cores.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

# The limit is global to the process: the first fit to start sets it and the last to end lifts it.
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@functools.cache
def _controller() -> Any:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
