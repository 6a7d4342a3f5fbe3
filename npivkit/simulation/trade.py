"""The trade model of appendix B.

The paper calibrates to the Adao-Arkolakis-Ganapati data, which npivkit does not have. The cost
shifter, the error covariance and the countries below are stand-ins; the rest follows the print.
"""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from npivkit.kernel.arrays import Array

MU, SIGMA = -2.0, 1.2
PARETO_ELASTICITY = -0.23

# A beta law with the range, mean (8.63) and standard deviation (0.92) of log distance between
# the countries of Head, Mayer and Ries (2010).
COST_RANGE, COST_SHAPE = (5.08, 9.88), (3.14, 1.10)
ERROR_SD, ERROR_CORRELATION = 0.5, 0.5
COUNTRIES = 40


@attrs.frozen
class Margin:
    """The intensive margin log rho and its elasticity, as functions of log pi."""

    curve: Callable[[Array], Array]
    elasticity: Callable[[Array], Array]


# As printed, these have sigma^2 inside Phi, where the mean of a truncated log-normal has sigma.
def _lognormal_curve(log_share: Array) -> Any:
    return MU + SIGMA**2 / 2 - log_share + log_ndtr(SIGMA**2 + ndtri_exp(log_share))


def _lognormal_elasticity(log_share: Array) -> Any:
    t = ndtri_exp(log_share)
    return -1 + np.exp(log_share - SIGMA**2 * (SIGMA**2 / 2 + t) - log_ndtr(SIGMA**2 + t))


LOGNORMAL = Margin(_lognormal_curve, _lognormal_elasticity)
PARETO = Margin(lambda x: PARETO_ELASTICITY * x, lambda x: np.full_like(x, PARETO_ELASTICITY))


def sample(margin: Margin, n: int, rng: np.random.Generator) -> dict[str, Array]:
    """Country pairs. As in the paper, the true fixed effects are zero."""
    cost = np.interp(rng.beta(*COST_SHAPE, n), (0, 1), COST_RANGE)
    covariance = ERROR_SD**2 * np.array([[1, ERROR_CORRELATION], [ERROR_CORRELATION, 1]])
    entry_error, revenue_error = np.linalg.cholesky(covariance) @ rng.standard_normal((2, n))
    log_share = log_ndtr((MU - (0.875 * cost - 7 + entry_error)) / SIGMA)
    exporter = rng.integers(COUNTRIES, size=n)
    return {
        "y": margin.curve(log_share) + revenue_error,
        "share": np.exp(log_share),
        "cost": cost,
        "exporter": exporter,
        "importer": (exporter + rng.integers(1, COUNTRIES, size=n)) % COUNTRIES,
    }
