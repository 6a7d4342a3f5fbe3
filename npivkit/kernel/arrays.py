"""The array type, and the one helper that the kernel and the front share."""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def consecutive(sizes: Iterable[int]) -> list[slice]:
    """Where each of several pieces lies once they are laid end to end."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]
