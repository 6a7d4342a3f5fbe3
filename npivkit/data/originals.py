"""A sample's columns as the user gave them, so that another sample's transforms can be applied."""

import abc
from collections.abc import Callable
from typing import TypeVar

import attrs

from npivkit.data.tables.cleaning import Cleaned

T = TypeVar("T")


class Originals(abc.ABC):
    """At least the columns of the linear terms, and the weights."""

    @abc.abstractmethod
    def sum(self, function: Callable[[Cleaned], T]) -> T:
        """One pass: add up `function` over non-empty parts of the rows."""


@attrs.frozen(eq=False)
class KeptOriginals(Originals):
    data: Cleaned

    def sum(self, function: Callable[[Cleaned], T]) -> T:
        return function(self.data)
