"""Steps 4 to 8 of the recipe in docs/method.md: from the equations to estimates and draws."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from npivkit_plugins.bayes.coordinate import Array, Indices

# Values of tau, in units of sqrt(omega_1) / s_1. Precise data on a wiggly curve need the top.
TAUS = np.geomspace(0.05, 1e11, 150)
UNSEEN = 1e-11  # a singular value below this share of the matrix's norm is rounding
LEAST_VARIANCE = 1e-20  # of the standardised Y, so that an exact fit divides by no zero
MIXTURES, LATTICE = 23, 7  # a prime, and a generator of its residues
ROUNDS = 4


@attrs.frozen(eq=False)
class SplitEquations:
    """b = C_free beta + C_rough a + noise, and the same with the free part projected out."""

    outcome: Array  # b
    rough: Array  # C_rough
    owners: Indices  # each rough column's additive component
    free_basis: Array  # F, orthonormal
    free_inverse: Array  # maps moments to the free coefficients
    spare: Array  # an orthonormal basis for what F leaves

    @classmethod
    def of(cls, outcome: Array, free: Array, rough: Array, owners: Indices) -> "SplitEquations":
        q, r = np.linalg.qr(free, mode="complete")
        count = free.shape[1]
        inverse = linalg.solve_triangular(r[:count], q[:, :count].T)
        return cls(outcome, rough, owners, q[:, :count], inverse, q[:, count:])

    @cached_property
    def joint(self) -> "Directions":
        """Those where every component has the same tau."""
        return self.directions(np.ones(self.owners[-1] + 1))

    def directions(self, scales: Array) -> "Directions":
        """Step 4, where each component's tau is its entry of `scales` times a common one."""
        by_column = scales[self.owners]
        scaled = self.rough * by_column
        u, s, vt = np.linalg.svd(self.spare.T @ scaled, full_matrices=False)
        seen = s > UNSEEN * np.linalg.norm(scaled)
        u = self.spare @ u[:, seen]
        return Directions(u, s[seen], vt[seen].T, u.T @ self.outcome, by_column)

    def with_free(self, rough: Array, noise: Array | float = 0.0) -> Array:
        """Columns of rough coefficients, below the free ones that fit what they leave."""
        left = self.outcome[:, None] + noise - self.rough @ rough
        return np.vstack([self.free_inverse @ left, rough])


@attrs.frozen(eq=False)
class Directions:
    """The rough directions that the instruments see: z_k = s_k a_k + noise."""

    u: Array
    s: Array
    v: Array
    z: Array
    scales: Array  # of each rough coefficient

    def variances(self, noise: Array) -> Array:
        """omega."""
        omega: Array = np.sum(self.u * (noise @ self.u), axis=0)
        return np.maximum(omega, LEAST_VARIANCE)


@attrs.frozen(eq=False)
class Smoothness:
    """Steps 5 and 6: what the data say of tau, and the estimate that follows."""

    directions: Directions
    taus: Array
    weights: Array  # the posterior of tau
    gains: Array  # g_k(tau): (taus, directions)

    @classmethod
    def of(cls, directions: Directions, omega: Array, power: float) -> "Smoothness":
        """The prior weighs each tau, on a grid that is even in logs, by tau^`power`."""
        s, z = directions.s, directions.z
        taus = TAUS * np.sqrt(omega[0]) / s[0]
        variances = omega + np.outer(taus, s) ** 2
        logs = power * np.log(TAUS) - np.sum(np.log(variances) + z**2 / variances, axis=1) / 2
        weights = np.exp(logs - logs.max())
        return cls(directions, taus, weights / weights.sum(), np.outer(taus**2, s) / variances)

    @property
    def shares(self) -> Array:
        """f_k, which add up to the effective number of rough parameters."""
        return self.weights @ self.gains * self.directions.s

    @property
    def response(self) -> Array:
        """The matrix from the moments to the estimate's rough coefficients."""
        d = self.directions
        return d.scales[:, None] * d.v * (self.weights @ self.gains) @ d.u.T

    def rough(self, gains: Array) -> Array:
        """The rough coefficients under some gains."""
        d = self.directions
        return d.scales * (d.v @ (gains * d.z))

    def position(self, shares: Array) -> Indices:
        """The places on the grid of these quantiles of tau."""
        return np.asarray(np.searchsorted(np.cumsum(self.weights)[:-1], shares))

    def quantile(self, shares: Array) -> Array:
        """The same quantiles, but continuous in the data."""
        below = np.cumsum(self.weights) - self.weights / 2
        return np.asarray(np.exp(np.interp(shares, below, np.log(self.taus))))

    def draw(self, standard: Array, noise: Array) -> Array:
        """Step 8: a column of rough coefficients for each of standard normals and moment noise."""
        d, count = self.directions, noise.shape[1]
        # Even quantiles of tau, in place of random ones, steady the band.
        at = self.position((np.arange(count) + 0.5) / count)
        prior = standard * self.taus[at]
        surprise = d.z[:, None] + d.u.T @ noise - d.s[:, None] * (d.v.T @ prior)
        return d.scales[:, None] * (prior + d.v @ (self.gains[at].T * surprise))


def weigh(split: SplitEquations, noise: Array, power: float, mixtures: int) -> list[Smoothness]:
    """The posterior, given the moments' variance: a mixture of these, with equal weights.

    One component needs one. With several, each holds the ratios of their taus fixed, at points
    spread over the ratios' posterior, and leaves the common tau to the data.
    """
    count = int(split.owners[-1]) + 1
    found = [split.joint]
    if count > 1:
        steps = [pow(LATTICE, j, MIXTURES) for j in range(count)]
        shares = (np.outer(steps, np.arange(mixtures)) % mixtures + 0.5) / mixtures
        each = _each_component(split, noise, power)
        scales = np.column_stack([one.quantile(at) for one, at in zip(each, shares, strict=True)])
        found = list(map(split.directions, scales))
    return [Smoothness.of(one, one.variances(noise), power * count) for one in found]


def _each_component(split: SplitEquations, noise: Array, power: float) -> Sequence[Smoothness]:
    """Each component's tau, with the others, at their medians, counted as noise."""
    count = int(split.owners[-1]) + 1
    joint = split.joint
    parts = [joint.u.T @ split.rough[:, split.owners == j] for j in range(count)]
    root = np.diag(np.sqrt(joint.variances(noise)))
    taus, found = np.zeros(count), {}
    for j in list(range(count)) * ROUNDS:
        others = [
            tau * part for i, (tau, part) in enumerate(zip(taus, parts, strict=True)) if i != j
        ]
        upper = np.linalg.qr(np.hstack([root, *others]).T, mode="r")
        white = linalg.solve_triangular(upper, np.column_stack([joint.z, parts[j]]), trans="T")
        u, s, vt = np.linalg.svd(white[:, 1:], full_matrices=False)
        own = Directions(u, s, vt.T, u.T @ white[:, 0], np.ones(vt.shape[1]))
        found[j] = Smoothness.of(own, np.ones(len(s)), power)
        taus[j] = found[j].quantile(np.array(0.5))
    return list(found.values())
