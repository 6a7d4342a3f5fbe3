"""The dose-response recipe of docs/method.md, unit by unit, with a cubic as the curve.

It shares no formula for a variance with the library. Every estimate is a smooth function of the
weights, and a cluster's influence is the derivative in the log of its weights, by a complex step.
"""

import numpy as np

STEP = 1e-20


class Dense:
    """Each estimate is a vector: at the true weights, and then with each cluster's nudged."""

    def __init__(
        self, data, comparison="not_yet", anticipation=0, controls=(), weights=None, cluster=None
    ):
        own = data.sort_values("year").groupby("id").head(1).set_index("id").sort_index()
        wide = data.pivot(index="id", columns="year", values="y")
        self.y, years = wide.to_numpy(), list(wide.columns)
        self.start = np.array([years.index(g) if g in years else np.inf for g in own["first"]])
        self.dose = own["amount"].to_numpy()
        self.x = np.column_stack([np.ones(len(own)), own[list(controls)].to_numpy(float)])
        self.comparison, self.anticipation = comparison, anticipation
        groups = own[cluster].to_numpy() if cluster else np.arange(len(own))
        nudges = np.vstack([np.zeros(len(own)), groups == np.unique(groups)[:, None]])
        self.w = (own[weights].to_numpy() if weights else 1.0) * (1 + 1j * STEP * nudges)

    def regress(self, rows, x, y):
        """`y` may differ between the nudges. Columns that repeat earlier ones get a zero."""
        kept = []
        for j in range(x.shape[1]):
            if np.linalg.matrix_rank(x[rows][:, [*kept, j]]) > len(kept):
                kept.append(j)
        own, w = x[rows][:, kept], self.w[:, rows]
        coef = np.zeros((len(w), x.shape[1]), complex)
        gram = np.einsum("bi,ij,ik->bjk", w, own, own)
        coef[:, kept] = np.linalg.solve(gram, ((w * y[..., rows]) @ own)[..., None])[..., 0]
        return coef

    def gaps(self, horizons=None, has_comparisons=True):
        """Steps 1 to 4. A unit with no gap has NaN."""
        last, gaps = self.y.shape[1] - 1, np.full(self.w.shape, np.nan, complex)
        for g in np.unique(self.start[np.isfinite(self.start)]).astype(int):
            base = g - 1 - self.anticipation
            periods = range(g, last + 1) if horizons is None else [g + e for e in horizons]
            if base < 0 or min(periods) < 0 or max(periods) > last:
                continue
            found = []
            for t in periods:
                change = self.y[:, t] - self.y[:, base]
                others = (self.start != g) & (self.start - self.anticipation > max(t, base))
                if self.comparison == "never":
                    others = np.isinf(self.start)
                others &= np.isfinite(change)
                if others.any():
                    found.append(change - self.regress(others, self.x, change) @ self.x.T)
                elif not has_comparisons:
                    found.append(change + 0 * self.w)
            if found:
                gaps[:, self.start == g] = np.mean(found, axis=0)[:, self.start == g]
        return gaps

    def mean(self, values, gaps):
        has = np.isfinite(gaps[0])
        return (self.w[:, has] * values[:, has]).sum(axis=1) / self.w[:, has].sum(axis=1)

    def shape(self, gaps, degree):
        """Step 6: the coefficients of the dose's powers, from the first."""
        has = np.isfinite(gaps[0])
        own = [self.x * (self.start == g)[:, None] for g in np.unique(self.start[has])]
        design = np.hstack([*own, powers(self.dose, degree)])
        return self.regress(has, design, gaps)[:, -degree:]

    def curve(self, gaps, at):
        """Step 7."""
        coef = self.shape(gaps, 3)
        level = self.mean(gaps, gaps) - self.mean(coef @ powers(self.dose, 3).T, gaps)
        return coef @ powers(at, 3).T + level[:, None]

    def slope(self, gaps, at):
        return self.shape(gaps, 3) @ (np.arange(1, 4) * np.vander(at - 1.5, 3, True)).T


def powers(dose, degree):
    return np.vander(dose - 1.5, degree + 1, True)[:, 1:]


def estimate_and_se(values):
    return values[0].real, np.sqrt(np.sum((values[1:].imag / STEP) ** 2, axis=0))
