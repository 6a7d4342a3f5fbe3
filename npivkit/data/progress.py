"""Progress bars, and a clock for the work that has no steps to count."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from npivkit.engine.runtime import Workers

T = TypeVar("T")

DELAY_SECONDS = 0.1
TICK_SECONDS = 2.0

_open_bars: dict[int, Any] = {}  # by `id`, since tqdm compares bars by their position


def wanted(progress: bool | None) -> bool:
    """By default, show a bar in a terminal or a notebook."""
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def workers(jobs: int | None, show: bool) -> Workers:
    return Workers(jobs, partial(track, show=show), partial(clock, show))


def track(items: Iterable[T], total: int | None, label: str, show: bool) -> Iterator[T]:
    """The items, with a bar on stderr once the work has lasted a moment."""
    if not show or total in (0, 1):
        yield from items
        return
    from tqdm import tqdm

    with open_bar(label, tqdm, iterable=items, total=total) as bar:
        yield from bar


@contextmanager
def open_bar(label: str, kind: Any, **options: Any) -> Iterator[Any]:
    """A bar of tqdm's. The clock leaves the line to it."""
    with kind(desc=label, delay=DELAY_SECONDS, leave=False, **options) as bar:
        _open_bars[id(bar)] = bar
        try:
            yield bar
        finally:
            del _open_bars[id(bar)]


def _is_a_bar_drawn() -> bool:
    """tqdm draws none before its first step ends. Dask's keeps no count, and is taken as drawn."""
    return any(getattr(bar, "n", True) for bar in list(_open_bars.values()))


@contextmanager
def clock(show: bool) -> Iterator[None]:
    """Count the seconds on stderr while no bar is drawn, as during one large factorisation."""
    if not show:
        yield
        return
    start, is_done = time.monotonic(), threading.Event()

    def tick() -> None:
        text = ""
        while not is_done.wait(TICK_SECONDS):
            if not _is_a_bar_drawn():
                text = f"working: {time.monotonic() - start:.0f} s"
                print(text, end="\r", file=sys.stderr, flush=True)  # what comes next covers it
        if text:
            print(" " * len(text), end="\r", file=sys.stderr, flush=True)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()
