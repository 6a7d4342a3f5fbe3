"""The control function's recipe at a fixed J, with dense matrices and no code of npivkit.

It is told the first stage's form, which is W as typed, and whether T is X's normal scores. Its
derivatives in theta are numerical.
"""

from types import SimpleNamespace

import numpy as np
from dense import splines
from scipy.linalg import orth
from scipy.special import ndtr, ndtri


def normal_scores(x):
    farthest = -ndtri(1 / len(x))
    nodes = np.quantile(x, ndtr(np.linspace(-farthest, farthest, 71)))
    return np.interp(x, nodes, ndtri([np.mean(x < t) / 2 + np.mean(x <= t) / 2 for t in nodes]))


def fit(y, x, w, z, points, *, scores, weights, clusters):
    """J = 5. The curve is at the means of the controls `z`, which hold no constant."""
    p = weights / weights.mean()
    root = np.sqrt(p)[:, None]

    def mean(a):
        return np.average(a, axis=0, weights=p)

    def net(a, of):
        return a - of @ np.linalg.lstsq(root * of, root * a, rcond=None)[0]

    def orthonormal(a):
        return orth(root * a, rcond=1e-9) / root

    def variance(rows):
        sums = np.eye(clusters.max() + 1)[clusters].T @ (p[:, None] * rows)
        return sums.T @ sums

    # Step 1.
    Z = np.column_stack([np.ones(len(y)), z - mean(z)])
    T, B = normal_scores(x) if scores else x, orthonormal(net(w, Z))
    T_net = net(T[:, None], Z)[:, 0]
    gamma = B.T @ (p * T)
    D = B @ gamma
    R = T_net - D

    # Step 2.
    spread, explained = mean(np.abs(R)), p @ D**2
    b = p @ (D * np.abs(R)) / (explained * spread)

    def residual(theta):
        shift = B @ theta[:-2]
        return (T_net - shift - theta[-2]) / np.maximum(1 + theta[-1] * shift, 0.25)

    theta = np.append(gamma, [0, b])
    V = residual(theta)
    baseline = T - T_net + V
    steps = 1e-6 * np.eye(len(theta))
    dV = np.column_stack([residual(theta + s) - residual(theta - s) for s in steps]) / 2e-6
    on_spread = np.abs(R) - spread - mean(np.sign(R)) * R
    tilt = B.T @ (p * D * (np.sign(R) + b * spread))
    on_b = D * (np.abs(R) - spread * (1 + b * D)) - b * mean(D**2) * on_spread - R * (B @ tilt)
    f = np.column_stack([B * R[:, None], R / len(y), on_b / (explained * spread)])

    # Step 3.
    spline = splines(V, 3, 4)
    centred = spline(V) - mean(spline(V))
    L = orthonormal(centred)
    dL = spline(V, 1) @ np.linalg.lstsq(centred, L, rcond=1e-9)[0]
    total = (p * D) @ L
    check = variance(net(L, Z) * D[:, None] + f @ (dV.T * p * D @ dL))

    # Steps 4 and 5.
    psi = splines(x, 3, 2)
    M = T - T_net
    bends = np.column_stack([M**2, M**3]) if z.size else np.empty((len(y), 0))
    generated = net(np.column_stack([bends, L]), Z)
    regressors = np.column_stack([psi(x), Z[:, 1:], generated])
    powers = net(np.column_stack([D**2, D**3]), np.column_stack([Z, bends, D]))
    cubics = np.vander(normal_scores(baseline), 4)
    products = [power[:, None] * cubics for power in powers.T if len(np.unique(w)) > 2]
    own = D[:, None] * splines(baseline, 3, 8)(baseline)
    Q = orthonormal(np.column_stack([own, *products, Z, generated]))
    inverse = np.linalg.pinv(Q.T * p @ regressors)
    coef = inverse @ (Q.T @ (p * y))
    e, fitted = y - regressors @ coef, generated @ coef[-generated.shape[1] :]

    # Step 6.
    G = dV.T * p * (dL @ coef[-L.shape[1] :]) @ net(Q, Z)
    through_z = fitted[:, None] * (Q - net(Q, Z))
    covariance = inverse @ variance(Q * e[:, None] + through_z - f @ G) @ inverse.T

    def at(deriv):
        values = psi(points, deriv)
        se = np.sqrt(np.sum(values @ covariance[:5, :5] * values, axis=1))
        return SimpleNamespace(estimate=values @ coef[:5], se=se)

    linear = slice(5, 5 + z.shape[1])
    return SimpleNamespace(
        bands=[at(0), at(1)],
        linear=SimpleNamespace(estimate=coef[linear], se=np.sqrt(covariance.diagonal()[linear])),
        statistic=total @ total / np.trace(check),
    )
