"""A pair of sieves, and the limits on their size."""

from typing import NamedTuple

from npivkit.engine import limits
from npivkit.kernel.basis import Sieve
from npivkit.kernel.errors import TooLargeError

COUNTED = 10**6  # a message gives no larger number in full


class Rung(NamedTuple):
    """psi^J with its b^K(J). In regression they are one object."""

    sieve: Sieve
    instruments: Sieve

    @property
    def excess(self) -> str | None:
        """The size limit that this rung breaks, if any."""
        for side, sieve, limit in (
            ("regressor", self.sieve, limits.REGRESSOR_COLUMNS),
            ("instrument", self.instruments, limits.INSTRUMENT_COLUMNS),
        ):
            if sieve.size > limit:
                smooth = sieve.smooth_part() or sieve
                terms = sieve.size - smooth.size
                besides = f" and {terms:,} linear terms" if terms else ""
                return (
                    f"needs {_count(smooth.size)} {side} functions{besides}, past the limit of "
                    f"{limit:,}"
                )
        return None

    def within_limits(self) -> "Rung":
        if self.excess:
            size = f" with J = {self.sieve.dim:,}" if self.sieve.dim <= COUNTED else ""
            raise TooLargeError(f"The sieve{size} {self.excess}.")
        return self


def _count(number: int) -> str:
    return f"{number:,}" if number <= COUNTED else "over a million"
