"""A pair of sieves, and the limits on their size."""

from typing import NamedTuple

from npivkit.kernel import limits
from npivkit.kernel.basis import Sieve
from npivkit.kernel.errors import TooLargeError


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
                return f"needs {sieve.size:,} {side} functions, past the limit of {limit:,}"
        return None

    def within_limits(self) -> "Rung":
        if self.excess:
            raise TooLargeError(f"The sieve with J = {self.sieve.dim:,} {self.excess}.")
        return self
