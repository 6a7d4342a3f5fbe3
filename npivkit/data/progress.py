"""Progress bars."""

import sys
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TypeVar

from npivkit.engine.runtime import Workers

T = TypeVar("T")

DELAY_SECONDS = 0.1


def wanted(progress: bool | None) -> bool:
    """By default, show a bar in a terminal or a notebook."""
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def workers(jobs: int | None, show: bool) -> Workers:
    return Workers(jobs, partial(track, show=show))


def track(items: Iterable[T], total: int | None, label: str, show: bool) -> Iterator[T]:
    """The items, with a bar on stderr once the work has lasted a moment."""
    if not show or total in (0, 1):
        yield from items
        return
    from tqdm import tqdm

    with tqdm(items, total=total, desc=label, delay=DELAY_SECONDS, leave=False) as bar:
        yield from bar
