"""The `bayes` rule: one fine sieve, shrunk, with a quasi-Bayesian band.

It is not the paper's method. docs/method.md gives the recipe, whose steps the comments number.
"""

import math
from collections.abc import Sequence
from numbers import Integral, Real

import attrs
import numpy as np
from scipy import linalg

import npivkit as nk
from npivkit_plugins.bayes import sieves
from npivkit_plugins.bayes.coordinate import Array
from npivkit_plugins.bayes.posterior import MIXTURES, Smoothness, SplitEquations, weigh
from npivkit_plugins.bayes.prior import Prior, components

LEAST_DIRECTIONS = 3  # beyond a quadratic, that the data must inform
LEAST_VALUES = 3 + LEAST_DIRECTIONS
PILOT_ROUNDS = 8
UNIDENTIFIED = 1e-7


@attrs.frozen(kw_only=True)
class Bayes(nk.Rule):
    """A smoothing spline with a quasi-Bayesian band. Not the paper's method.

    Attributes:
        segments: Of each variable's spline. By default 32 in IV and 64 in regression, fewer in a
            tensor product, and doubled while the fit uses over half of the functions.
        instrument_segments: Of each instrument's spline. By default one to two times the cube
            root of n.
        power: The prior of tau, the curve's roughness, has density tau^(power - 1). A smaller
            one gives narrower bands, which cover less often.
    """

    segments: int | None = None
    instrument_segments: int | None = None
    power: float = 1.0

    def __attrs_post_init__(self) -> None:
        for name in ("segments", "instrument_segments"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and 1 <= int(value) <= 2048):
                raise nk.NpivError(f"`{name}` must be a whole number, 1 to 2,048, not {value!r}.")
        if not isinstance(self.power, Real) or not 0 <= self.power <= 2:
            raise nk.NpivError(f"`power` must be a number from 0 to 2, not {self.power!r}.")

    def require_usable(self, problem: nk.Problem) -> None:
        sieves.require_usable(problem)

    def default_vcov(self, problem: nk.Problem) -> str:
        return "HC3"

    def choose(self, problem: nk.Problem) -> nk.Choice:
        sieves.require_usable(problem)  # again, as another rule may have passed the problem on
        doublings = 0
        while True:
            # Steps 1 to 6, at the residual variance.
            pair = sieves.pair(problem, self.segments, self.instrument_segments, doublings)
            fit = _Fit.of(problem, *pair)
            pilot = fit.pilot(problem.nobs, self.power)

            # Step 7: the moments' variance at the pilot's residuals, then steps 5 and 6 again.
            hat = np.hstack([fit.split.free_basis, pilot.directions.u * np.sqrt(pilot.shares)])
            noise = fit.system.draw([nk.Solution(fit.estimate([pilot]), np.eye(len(hat)))], [hat])
            posterior = weigh(fit.split, noise.covariance, self.power, MIXTURES)
            coef, edf = fit.estimate(posterior), fit.edf(posterior)

            more = 0 if self.segments else sieves.doublings_needed(problem, pair[0], edf)
            if not more:
                break
            doublings += more

        # Steps 8 and 9.
        noise = attrs.evolve(noise, errors=fit.sign * noise.errors)
        errors = fit.draw(posterior, noise.errors, problem.rng) - coef[:, None]
        covariance = errors @ errors.T / problem.draws
        return nk.Choice(
            system=fit.system,
            draws=nk.Draws(
                [coef], covariance, errors, response=fit.response(posterior), source=noise
            ),
            edf=edf,
            source="the bayes rule",
            reasons=_reasons(edf),
            details=[_coordinates(problem, pair[0])],
            band_note=(
                "The bands allow for whatever roughness the data cannot rule out, so nothing is "
                "added for bias."
            ),
            evidence=fit.evidence(posterior[len(posterior) // 2]),
        )


@attrs.frozen(eq=False)
class _Fit:
    """One sieve's equations, in the prior's terms."""

    system: nk.System
    split: SplitEquations
    functions: Array  # the sieve's coefficients of the free functions, then of the rough ones
    free_count: int  # of the smooth part

    @classmethod
    def of(cls, problem: nk.Problem, sieve: nk.Sieve, instruments: nk.Sieve) -> "_Fit":
        problem.require_within_limits(sieve, instruments)
        prior = Prior.of(sieve)
        _require_values(problem, sieve)
        system = problem.system([(sieve, instruments)], prior.free)
        (equations,) = system.equations
        linear = len(equations.gram) - len(prior.free)
        free = linalg.block_diag(prior.free, np.eye(linear))
        rough = np.pad(prior.rough, ((0, linear), (0, 0)))
        _require_free_identified(problem, equations, free)
        cross = equations.cross
        split = SplitEquations.of(equations.outcome, cross @ free, cross @ rough, prior.owners)
        count = len(components(sieve))
        for alone in map(split.directions, np.eye(count)) if count > 1 else [split.joint]:
            if len(alone.s) < LEAST_DIRECTIONS:
                raise nk.NpivError(_too_few_values(problem), remedy=_what_works(problem))
        return cls(system, split, np.hstack([free, rough]), prior.free.shape[1])

    @property
    def sign(self) -> float:
        """It follows Y's, so that under one seed -Y gives the mirror image of the band."""
        return math.copysign(1, self.split.outcome @ self.split.rough.sum(axis=1))

    def pilot(self, nobs: int, power: float) -> Smoothness:
        """The fit with equal variances, repeated until they are its residuals'. It reads no row."""
        variance, identity = 1.0, np.eye(len(self.split.outcome))
        for _ in range(PILOT_ROUNDS):
            (found,) = weigh(self.split, variance * identity, power, 1)
            (squares,) = self.system.squared_residuals([self.estimate([found])])
            variance, before = max(squares / nobs, 1e-14), variance
            if abs(math.log(variance / before)) < 0.1:
                break
        return found

    def coefficients(self, rough: Array) -> Array:
        return (self.functions @ self.split.with_free(rough[:, None]))[:, 0]

    def estimate(self, posterior: Sequence[Smoothness]) -> Array:
        rough = [one.rough(one.weights @ one.gains) for one in posterior]
        return self.coefficients(np.mean(rough, axis=0))

    def edf(self, posterior: Sequence[Smoothness]) -> float:
        return self.free_count + float(np.mean([one.shares.sum() for one in posterior]))

    def draw(
        self, posterior: Sequence[Smoothness], noise: Array, rng: np.random.Generator
    ) -> Array:
        rough = self.sign * rng.standard_normal((len(self.split.owners), noise.shape[1]))
        for index, one in enumerate(posterior[: noise.shape[1]]):
            own = slice(index, None, len(posterior))
            rough[:, own] = one.draw(rough[:, own], noise[:, own])
        return self.functions @ self.split.with_free(rough, noise)

    def response(self, posterior: Sequence[Smoothness]) -> Array:
        """The derivative of the estimate in the moments, with the weights on tau held fixed."""
        rough = np.mean([one.response for one in posterior], axis=0)
        identity = np.eye(rough.shape[1])
        return self.functions @ self.split.with_free(rough, identity - self.split.outcome[:, None])

    def evidence(self, found: Smoothness) -> nk.Evidence:
        first, smooth, rough, last = found.position(np.array([1e-4, 0.05, 0.95, 1 - 1e-4]))
        shown = slice(max(first - 1, 0), last + 2)
        counts = self.free_count + found.gains @ found.directions.s
        return nk.Evidence(
            "Posterior weight",
            found.weights[shown].tolist(),
            options=counts[shown].tolist(),
            option_name="Effective parameters",
            curves={
                f"{name} ({counts[at]:.1f})": self.coefficients(found.rough(found.gains[at]))
                for name, at in (("Smooth", smooth), ("Rough", rough))
            },
        )


def _require_values(problem: nk.Problem, sieve: nk.Sieve) -> None:
    variables = iter(problem.regressors)
    for factors in components(sieve):
        own = [next(variables) for _ in factors]
        if math.prod(factor.size for factor in factors) < LEAST_VALUES:
            counts = " and ".join(f"`{v.name}` takes {v.distinct} values" for v in own)
            raise nk.NpivError(
                f"{counts}, in a sieve too small for `bayes`: it needs {LEAST_VALUES} values, and "
                "3 `segments` or more.",
                remedy=_what_works(problem),
            )


def _require_free_identified(problem: nk.Problem, equations: nk.Equations, free: Array) -> None:
    """Nothing shrinks the free functions, so the instruments must move every one."""
    gram = free.T @ equations.gram @ free
    scale = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    white = equations.cross @ (free / scale) @ vectors / np.sqrt(np.maximum(values, 1e-13))
    if np.linalg.matrix_rank(white, tol=UNIDENTIFIED) < free.shape[1] or values[0] < 1e-13:
        raise nk.NpivError(
            "`bayes` starts from a quadratic curve and the linear terms, and these data do not "
            "identify even those.",
            remedy=_what_works(problem),
        )


def _too_few_values(problem: nk.Problem) -> str:
    smooth = [v for v in (*problem.regressors, *(problem.instruments or ())) if not v.linear]
    coarsest = min(smooth, key=lambda variable: variable.distinct)
    cause = "Here a regressor or the instruments vary too little, once any controls are held."
    if coarsest.distinct < LEAST_VALUES:
        cause = f"Here `{coarsest.name}` takes {coarsest.distinct} values."
    return (
        f"`bayes` needs each regressor, and the instruments together, to take at least "
        f"{LEAST_VALUES} values. {cause}"
    )


def _what_works(problem: nk.Problem) -> str:
    """The paper's rule starts from a cubic, which needs four values on each side."""
    left = {variable.column for variable in problem.regressors}
    right = {variable.column for variable in problem.instruments or problem.regressors}
    smooth = [v for v in (*problem.regressors, *(problem.instruments or ())) if not v.linear]
    remedies = ['`method="linear"` fits a line.']
    coarse = [v.name for v in smooth if v.column in left & right and v.distinct < 6]
    if coarse and sum(not variable.linear for variable in problem.regressors) > 1:
        return f'Take `{coarse[0]}` out of the curve, and pass `controls="C({coarse[0]})"`.'
    has_smooth_instrument = left <= right or any(v.column not in left for v in smooth)
    if has_smooth_instrument and all(variable.distinct >= 4 for variable in smooth):
        remedies.insert(0, 'The paper\'s rule, `selection="lepski"`, can fit a smaller sieve.')
    own = [v for v in problem.regressors if not v.linear or v.column not in right]
    is_plain = len(own) == 1 and not own[0].linear and own[0].column not in right
    may_control = is_plain and right - left and not problem.has_generated_instruments
    if may_control and own[0].distinct >= 6:
        remedies.insert(
            -1,
            '`method="control_function"` (on the command line, `--method control_function`) finds '
            "a curve, by assuming more: that the instruments "
            f"shift and stretch `{own[0].name}` without reordering the units, and are independent "
            "of both errors.",
        )
    return " ".join(remedies)


def _reasons(edf: float) -> list[str]:
    return [
        f"A flexible curve was shrunk towards a quadratic, which leaves {edf:.1f} effective "
        "parameters. This is not the paper's method (Chen, Christensen and Kankanala, 2024). Its "
        "coverage is measured by simulation, not proved."
    ]


def _coordinates(problem: nk.Problem, sieve: nk.Sieve) -> str:
    factors = [factor for part in components(sieve) for factor in part]
    pairs = zip(factors, problem.regressors, strict=False)
    coordinates = "; and ".join(factor.coordinate.describe(v.name) for factor, v in pairs)
    return f"The coordinate in which the curve is taken to be smooth is {coordinates}."


@nk.hookimpl
def npivkit_components() -> dict[str, type]:
    return {"bayes": Bayes}
