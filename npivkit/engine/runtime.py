"""The process's settings while npivkit computes: one BLAS thread, and reusable memory.

npivkit's products are small, so threads cost more than they save, and NumPy's and SciPy's separate
thread pools fight over the cores.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# The limit is global to the process: the first fit to start sets it and the last to end lifts it.
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@functools.cache
def _controller() -> Any:
    # glibc returns a block's temporaries to the system, and faults them in again for the next
    # block, until it has seen one larger array freed. This one is never touched, so it is free.
    np.empty(2**25 - 2**16, np.uint8)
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
