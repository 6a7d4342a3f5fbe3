"""A confidence band, and the shapes that fit inside it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError, suggest
from npivkit.kernel.notes import Note, warn
from npivkit.procedures import bands
from npivkit.procedures.curves import Target
from npivkit.procedures.estimate import Estimate
from npivkit.questions.shared.points import STAY_INSIDE, band_points
from npivkit.questions.shared.reference import with_reference
from npivkit.questions.shared.targets import axis_names, check_alpha, describe, term_names, title

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("uniform", "pointwise", "conservative")
SHAPES = ("zero", "constant", "positive", "negative", "increasing", "decreasing")


class ControlsAtMeans(Note):
    """The table given to `band` has the controls' columns, but the band holds the controls at their
    means. So it is not centred on what `predict` gives.

    Say which you want, with `controls="given"` or `controls="means"`.
    """

    code, severity = "controls-at-means", "info"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Band:
    """Estimates and confidence bounds at some points.

    Attributes:
        x: The points: (m,) for one regressor and (m, d) for several.
        estimate, se, lower, upper: Arrays of shape (m,).
        critical_value: The half-width over `se`. It is a number, except under the paper's
            second critical value, which varies with x.
        z: The part of the critical value that covers sampling noise: the paper's z*.
        alpha, kind, deriv, term: What was asked for.
        regressors: The names of the columns of `x`.
        label: The name of the estimated quantity.
        names: Of a functional's entries, if they have any.
        reference: The point, on the scale of `x`, whose value was taken from the curve, if any.
        notes: Those of its fit that say not to rely on it. `plot` shows them.
    """

    x: Array
    estimate: Array
    se: Array
    lower: Array
    upper: Array
    critical_value: float | Array
    z: float
    alpha: float
    kind: str
    deriv: int | tuple[int, ...]
    term: str | None
    regressors: tuple[str, ...]
    label: str
    names: tuple[str, ...] = ()
    reference: tuple[float, ...] | None = None
    notes: tuple[Note, ...] = ()
    _rounding: float = 0.0  # so that an exact fit, whose band has no width, admits its own shape

    def to_frame(self) -> pd.DataFrame:
        """One row a point: the regressors, then `estimate`, `se`, `lower` and `upper`."""
        import pandas as pd

        values = np.column_stack([self.x, self.estimate, self.se, self.lower, self.upper])
        columns = [*self.regressors, "estimate", "se", "lower", "upper"]
        return pd.DataFrame(values, list(self.names) or None, columns)

    def plot(self, ax: Any = None) -> Any:
        """Draw the band, and return the axes. With two regressors it takes three axes."""
        from npivkit.drawing import plot_band

        return plot_band(self, title(self.alpha, self.kind), ax, self.names, self.notes)

    def admits(self, shape: str) -> bool:
        """Whether some function of this shape lies inside the band at its points.

        The shapes are "zero", "constant", "positive", "negative", "increasing" and "decreasing".
        If a uniform band admits none, the data reject the shape at level `alpha`.
        """
        if shape not in SHAPES:
            raise NpivError(f"There is no shape {shape!r}. {suggest(str(shape), SHAPES)}")
        lower, upper = self.lower - self._rounding, self.upper + self._rounding
        if shape == "zero":
            return bool(lower.max() <= 0 <= upper.min())
        if shape == "constant":
            return bool(lower.max() <= upper.min())
        if shape == "positive":
            return bool(self.upper.min() > 0)
        if shape == "negative":
            return bool(self.lower.max() < 0)
        order = self._order(f'The shape "{shape}"')[:: 1 if shape == "increasing" else -1]
        return bool(np.all(np.maximum.accumulate(lower[order]) <= upper[order]))

    def excludes_zero(self) -> list[tuple[float, float]]:
        """The ranges (first x, last x) on which the band lies wholly above or below zero."""
        order = self._order("A range of x")
        side = ((self.lower > self._rounding) * 1 - (self.upper < -self._rounding))[order]
        runs = np.split(np.arange(len(order)), 1 + np.flatnonzero(np.diff(side)))
        x = self.x[order].tolist()
        return [(x[run[0]], x[run[-1]]) for run in runs if side[run[0]]]

    def _order(self, subject: str) -> Array:
        if self.x.ndim > 1:
            raise NpivError(
                f"{subject} needs a band in one regressor, and this has {self.x.shape[1]}. "
                "Use a component's band, or the sign of a partial derivative."
            )
        return np.argsort(self.x, kind="stable")

    def __repr__(self) -> str:
        return f"<Band: {title(self.alpha, self.kind)} for {self.label}, {len(self.x)} points>"


def check_kind(kind: str, kinds: Sequence[str] = KINDS) -> str:
    if kind not in kinds:
        raise NpivError(f"There is no kind of band {kind!r} here. {suggest(str(kind), kinds)}")
    return kind


def band_at(
    model: Model,
    at: Any,
    target: Target,
    alpha: float,
    kind: str,
    controls: str | None,
    reference: Any = None,
) -> Band:
    """The band at points as the user gave them, or on the grid if `at` is None."""
    if controls not in (None, "given", "means"):
        raise NpivError(f'`controls` must be "given" or "means", not {controls!r}.')
    reader, is_whole = model.dataset.points, target.component is None
    with_linear = controls == "given"
    if controls is None:
        with_linear = reader.has_moving_terms(target.axes)
    given = reader.linear_columns_of(at)
    if at is not None:
        at, target = band_points(model, at, target, with_linear and is_whole, STAY_INSIDE)

    # The linear terms move the level of the whole curve, and nothing else.
    if target.has_level and model.fit.sample.linear and not target.has_linear:
        if controls == "given":
            raise NpivError(
                '`controls="given"` needs the linear terms\' columns in `at`. Pass a table that '
                "has them."
            )
        if controls is None and given:
            note = ControlsAtMeans(
                f"The band holds the linear terms at their means, though `at` gives `{given[0]}`.",
                "`predict` would use it.",
                'Pass `controls="given"` to use it, or `controls="means"` to keep this band.',
            )
            warn(note)
    return make_band(model.fit, at, with_reference(model, target, reference), alpha, kind)


def make_band(fit: Estimate, at: Array | None, target: Target, alpha: float, kind: str) -> Band:
    if check_kind(kind) == "conservative" and fit.choice.evidence is None:
        remedy = "Use" if fit.settings.dim is None else "Leave `dim` out, or use"
        raise NpivError(
            'A "conservative" band needs a J chosen from the data, and this J is fixed. '
            f'{remedy} `kind="uniform"`.'
        )
    return band_of_target(
        bands.band(fit, at, target, check_alpha(alpha), kind), fit, target, alpha, kind
    )


def band_of_target(
    bounds: bands.Bounds, fit: Estimate, target: Target, alpha: float, kind: str
) -> Band:
    is_scalar = len(target.axes) == 1
    return attrs.evolve(
        plain_band(bounds, axis_names(fit, target), describe(fit, target), alpha, kind),
        deriv=target.deriv[0] if is_scalar or not any(target.deriv) else target.deriv,
        term=None if target.component is None else term_names(fit)[target.component],
        reference=target.reference and target.reference[: len(target.axes)],
        rounding=1e-10 * fit.sample.unit / bands.support_scale(fit, target),
    )


def plain_band(
    bounds: bands.Bounds, names: tuple[str, ...], label: str, alpha: float, kind: str
) -> Band:
    """A band over the first columns of `bounds.x`, which have these names."""
    x = bounds.x[:, 0] if len(names) == 1 else bounds.x[:, : len(names)]
    values: dict[str, Any] = attrs.asdict(bounds, recurse=False) | {"x": x.copy()}
    return Band(**values, alpha=alpha, kind=kind, deriv=0, term=None, regressors=names, label=label)
