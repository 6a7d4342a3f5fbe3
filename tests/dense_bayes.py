"""The recipe of the `bayes` rule for one regressor, with dense matrices and no thought for speed.

It shares no code with npivkit.
"""

from types import SimpleNamespace

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import null_space, orth


def coordinate(x):
    """Step 1, as a function."""
    q = np.quantile(x, np.arange(1, 200) / 200)
    spread = q[149] - q[49]
    centres = [*q[np.round(np.linspace(0, 198, 9)).astype(int)]]
    centres += [
        end + sign * k * spread for end, sign in ((q[0], -1), (q[-1], 1)) for k in (0.1, 0.3, 1)
    ]

    def likelihood(c, s):
        return -np.log(np.arcsinh((q - c) / s).std()) - np.log(np.hypot(s, q - c)).mean()

    c, s = max(
        ((c, spread * 2.0**k) for c in centres for k in range(-4, 3)), key=lambda p: likelihood(*p)
    )
    if likelihood(c, s) + np.log(q.std()) < 0.03:
        return lambda values: values
    return lambda values: np.sinh(np.arcsinh((values - c) / s) / 3)


def splines(x, degree, segments, by_length):
    """Steps 2 and 3: the coordinate, the knots in it, and the basis in it."""
    t, shares = coordinate(x), np.linspace(0, 1, 513)
    quantiles = t(np.quantile(x, shares))
    mixture = by_length * (quantiles - quantiles[0]) / np.ptp(quantiles) + (1 - by_length) * shares
    edges = np.interp(np.linspace(0, 1, segments + 1), mixture, quantiles)
    knots = np.r_[[edges[0]] * degree, edges, [edges[-1]] * degree]
    return t, edges, BSpline(knots, np.eye(segments + degree), degree)


def recipe(y, x, w, grid, power, draws=40_000):
    n, rng = len(y), np.random.default_rng(0)
    t, edges, psi = splines(x, 3, 64 if w is None else 32, 0.5)
    Q = orth(psi(t(x)))
    if w is not None:
        t_w, _, b = splines(w, 4, 2 * 2 ** int(np.log2(n) / 3), 0.0)
        Q = orth(b(t_w(w)))

    # Step 4.
    third = np.sqrt(np.diff(edges))[:, None] * psi((edges[1:] + edges[:-1]) / 2, 3)
    free, rough = null_space(third), np.linalg.pinv(third)
    C, b = Q.T @ psi(t(x)), Q.T @ y
    F = orth(C @ free)
    U, s, Vt = np.linalg.svd(C @ rough - F @ F.T @ C @ rough, full_matrices=False)
    U, s, Vt = U[:, : len(b) - 3], s[: len(b) - 3], Vt[: len(b) - 3]
    z = U.T @ b

    def coefficients(a, moments):
        return rough @ a + free @ np.linalg.pinv(C @ free) @ (moments - C @ rough @ a)

    def steps_5_and_6(omega):
        taus = np.geomspace(0.05, 1e11, 150) * np.sqrt(omega[0]) / s[0]
        variance = omega + (taus[:, None] * s) ** 2
        logs = power * np.log(taus) - 0.5 * (np.log(variance) + z**2 / variance).sum(axis=1)
        weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        g = taus[:, None] ** 2 * s / variance
        return taus, weights, g, coefficients(Vt.T @ (weights @ g * z), b)

    # Step 7.
    variance, before = y.var(), np.inf
    while abs(np.log(variance / before + 1e-300)) >= 0.1:
        _, weights, g, c = steps_5_and_6(np.full(len(s), variance))
        u = y - psi(t(x)) @ c
        variance, before = np.mean(u**2), variance
    leverage = np.diag(Q @ (F @ F.T + U * (weights @ g * s) @ U.T) @ Q.T)
    scores = Q.T * u / (1 - leverage)
    taus, weights, g, c = steps_5_and_6(np.diag(U.T @ scores @ scores.T @ U))

    # Steps 8 and 9.
    which, freedom = rng.choice(len(taus), draws, p=weights), n - leverage.sum()
    a = taus[which] * rng.normal(size=(rough.shape[1], draws))
    noise = rng.multivariate_normal(np.zeros(len(b)), scores @ scores.T, draws).T
    noise *= np.sqrt(freedom / rng.chisquare(freedom, draws))
    a += Vt.T @ (g[which].T * (z[:, None] + U.T @ noise - s[:, None] * (Vt @ a)))
    errors = psi(t(grid)) @ (coefficients(a, b[:, None] + noise) - c[:, None])
    se = np.sqrt(np.mean(errors**2, axis=1))
    sup = np.abs(errors / se[:, None]).max(axis=0)
    edf = 3 + weights @ g @ s
    # What each row's score would do to the estimate, with the weights on tau held fixed.
    moved = psi(t(grid)) @ coefficients(Vt.T @ ((weights @ g)[:, None] * (U.T @ scores)), scores)
    return SimpleNamespace(
        estimate=psi(t(grid)) @ c, se=se, z=np.quantile(sup, 0.95), edf=edf, scores=moved
    )
