"""One pass over a Dask frame, on whatever scheduler is active."""

import functools
import traceback
from collections.abc import Callable
from typing import Any

import dask
from dask.base import get_scheduler

from npivkit.data.progress import open_bar, track
from npivkit.engine.rows import add
from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel.errors import NpivError

FAN_IN = 8


def sum_over_partitions(
    frame: Any, function: Callable[[Any, int], Any], label: str, progress: bool
) -> Any:
    """Add up `function(partition, its index)`, in a fixed order, on the workers."""
    try:
        return _sum(frame, function, label, progress)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        if isinstance(error, NpivError) or not any("parquet" in f.filename for f in frames):
            raise
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise NpivError(
            f"Cannot read a partition of the data ({cause}). Check that every part is whole, and "
            "has the same columns, of the same types."
        ) from error


def _sum(frame: Any, function: Callable[[Any, int], Any], label: str, progress: bool) -> Any:
    # One node holds the function, so that its matrices are sent once and not with every task.
    job = dask.delayed(_Job(function), traverse=False)
    leaves = [dask.delayed(_run)(job, part, i) for i, part in enumerate(frame.to_delayed())]
    level = leaves
    while len(level) > 1:
        level = [dask.delayed(_add)(*level[i : i + FAN_IN]) for i in range(0, len(level), FAN_IN)]
    (total,) = level
    if not progress:
        return total.compute()
    client = getattr(get_scheduler(collections=[total]), "__self__", None)
    if hasattr(client, "cancel"):
        return _on_cluster(client, total, leaves, label)
    from tqdm.dask import TqdmCallback
    from tqdm.std import tqdm

    with open_bar(label, TqdmCallback, tqdm_class=tqdm):
        return total.compute()


class _Job:
    """Hides a function from Dask, which would otherwise search it for collections."""

    def __init__(self, function: Callable[[Any, int], Any]) -> None:
        self.function = function


def _run(job: _Job, partition: Any, index: int) -> Any:
    with one_blas_thread():
        return job.function(partition, index)


def _add(*parts: Any) -> Any:
    with one_blas_thread():
        return functools.reduce(add, parts)


def _on_cluster(client: Any, total: Any, leaves: list[Any], label: str) -> Any:
    from distributed import as_completed

    # Watching the leaves themselves would keep their results in the workers' memory.
    futures = client.compute([total, *(dask.delayed(id)(leaf) for leaf in leaves)])
    try:
        for finished in track(
            as_completed(futures, loop=client.loop), len(futures), label, show=True
        ):
            if finished.status == "error":
                finished.result()
        return futures[0].result()
    finally:
        client.cancel(futures)
