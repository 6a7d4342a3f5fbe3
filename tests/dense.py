"""The paper's section 2 and appendix A, transcribed with dense matrices and no thought for speed.

It shares no code with npivkit. Multipliers are drawn for each row, as printed.
"""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import orth


def splines(data, degree, segments, knots="quantile"):
    """psi(x, deriv), as a function."""
    shares = np.linspace(0, 1, segments + 1)
    edges = np.quantile(data, shares) if knots == "quantile" else data.min() + np.ptp(data) * shares
    edges[-1] = data.max()
    padded = np.r_[[edges[0]] * degree, edges, [edges[-1]] * degree]
    return BSpline(padded, np.eye(segments + degree), degree)


def level(y, x, w, resolution, knots):
    psi = splines(x, 3, resolution, knots)
    Psi = psi(x)
    B = Psi if w is None else splines(w, 4, 4 * resolution, knots)(w)
    P = B @ np.linalg.pinv(B)
    M = np.linalg.pinv(Psi.T @ P @ Psi) @ Psi.T @ P
    s = np.linalg.svd(orth(B).T @ orth(Psi), compute_uv=False).min()
    return SimpleNamespace(J=Psi.shape[1], psi=psi, M=M, u=y - Psi @ M @ y, s=s)


def procedures(y, x, w, grid, multipliers, knots="quantile", alpha=0.05):
    """Procedures 1, 2 and 2'. `multipliers` has a row for each row of the data."""
    n = len(y)

    # Step 1.
    levels = []
    for resolution in (2**power for power in itertools.count()):
        one = level(y, x, w, resolution, knots)
        inflation = max(1, (0.1 * np.log(n)) ** 4) if w is None else 1 / one.s
        if one.J * np.sqrt(np.log(one.J)) * inflation > 10 * np.sqrt(n):
            break
        levels.append(one)
    J_max = levels[-1].J
    levels = [one for one in levels if 0.1 * np.log(J_max) ** 2 <= one.J]

    def h(one, a=0):
        return one.psi(grid, a) @ one.M @ y

    def scores(one, a=0):
        return one.psi(grid, a) @ one.M * one.u

    def sup_t(matrix):
        return np.abs(matrix @ multipliers / np.linalg.norm(matrix, axis=1)[:, None]).max(axis=0)

    # Step 2.
    pairs = list(itertools.combinations(levels, 2))
    sup = np.max([sup_t(scores(a) - scores(b)) for a, b in pairs], axis=0)
    theta = np.quantile(sup, 1 - min(0.5, np.sqrt(np.log(J_max) / J_max)))

    # Step 3.
    statistics = dict.fromkeys([one.J for one in levels], 0.0)
    for a, b in pairs:
        t = np.abs(h(a) - h(b)) / np.linalg.norm(scores(a) - scores(b), axis=1)
        statistics[a.J] = max(statistics[a.J], t.max())
    J_hat = min(J for J, statistic in statistics.items() if statistic <= 1.1 * theta)
    J_n = levels[-2].J
    capped = w is not None and J_hat > J_n
    chosen = next(one for one in levels if (J_n if capped else J_hat) == one.J)

    # Steps 4 and 5, for the curve and its derivative.
    inside = [one for one in levels if capped or J_n > one.J or one.J <= chosen.J]
    bands = []
    for a in (0, 1):
        z = np.quantile(np.max([sup_t(scores(one, a)) for one in inside], axis=0), 1 - alpha)
        sigma = np.linalg.norm(scores(chosen, a), axis=1)
        bias = np.std(y) * chosen.J**-1.0 / np.ptp(x) ** a  # p = a + 1
        second = z + np.log(np.log(chosen.J)) * np.maximum(theta, bias / sigma)
        first = z + np.log(np.log(chosen.J)) * theta
        cv = second if capped else first
        bands.append(SimpleNamespace(estimate=h(chosen, a), se=sigma, cv=cv, second_cv=second))
    return SimpleNamespace(
        levels=levels, statistics=statistics, theta=theta, J=chosen.J, capped=capped, bands=bands
    )
