"""A fitted curve read as demand: quantities in levels, at prices and incomes in levels."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.data.tables.column import Column
from npivkit.data.tables.names import find_column, has_column
from npivkit.data.tables.table import column_keys
from npivkit.fitting.run import Model
from npivkit.kernel.arrays import Array
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import Note, warn

_PLAIN_OR_LOG = re.compile(r"\w+|(?:np\.)?log(2|10)?\(\w+\)")


@attrs.frozen(eq=False)
class Demand:
    model: Model
    price: str
    income: str | None
    at: Mapping[str, Any]  # the other columns, with income among them in levels
    logs: Collection[str]  # columns that hold logs already
    log_scale: float  # the quantity is exp(log_scale Y); zero if it is Y itself

    @classmethod
    def of(
        cls, model: Model, price: str, income: str | None, at: Any, logs: Collection[str]
    ) -> Demand:
        layout = model.dataset.encoder.layout
        columns = sorted(layout.columns_in(layout.regressors.code))
        if not isinstance(price, str) or not isinstance(income, str | None):
            raise NpivError(
                "`price` and `income` are names of columns. Values go in `prices`, and in `at`, as "
                'in `income="income", at={"income": 40}`.'
            )
        price, income = find_column(price, columns), income and find_column(income, columns)
        outcomes = layout.columns_in([layout.outcome])
        logs = {
            find_column(name, [*columns, *outcomes])
            for name in ([logs] if isinstance(logs, str) else logs)
        }
        held = _held(at, columns, price)
        for code, variable in zip(
            layout.regressors.smooth_code, model.fit.sample.smooth, strict=True
        ):
            name, scale = min(layout.columns_in([code])), _log_scale(code)
            if name != price and name not in held and scale is not None:
                median = float(variable.quantile(0.5))
                held[name] = math.exp(median * (scale or 1)) if scale or name in logs else median
        needed = layout.columns_in(layout.regressors.smooth_code) | ({income} if income else set())
        if lacking := needed - {price, *held}:
            raise NpivError(f"Welfare needs a value of `{min(lacking)}`. Give it in `at`.")
        scale = _log_scale(layout.outcome)
        if scale is None:
            raise NpivError(
                f"Welfare needs the quantity or its log as the outcome, not "
                f"`{layout.label(layout.outcome)}`. Fit one of those."
            )
        return cls(model, price, income, held, logs, scale or float(bool(outcomes & logs)))

    def points(self, prices: Array, compensation: Array) -> Array:
        table = {**self.at, self.price: prices}
        if self.income:
            table[self.income] = self.at[self.income] - compensation
        with np.errstate(all="ignore"):
            table = {k: np.log(v) if k in self.logs else v for k, v in table.items()}
        means = self.model.fit.curve.stated_means
        return self.model.dataset.points.with_others_at(table, means)

    def __call__(self, coef: Array, prices: Array, compensation: Array) -> tuple[Array, Array]:
        """Quantities and their gradients. An early round may leave the support, so it clips."""
        fit, points = self.model.fit, self.points(prices, compensation)
        if not np.isfinite(points).all():
            raise NpivError("Prices and income must be finite, and positive where they are logged.")
        support = fit.curve.sieve.domain
        slack = 1e-4 * np.ptp(support, axis=1)
        smooth = points[:, : len(support)]
        smooth[:] = np.clip(smooth, support[:, 0] - slack, support[:, 1] + slack)
        target = attrs.evolve(fit.whole_curve, has_linear=bool(fit.sample.linear))
        basis = fit.curve.basis(points, target)
        values, gradient = fit.in_units(basis @ coef, target), basis * fit.sample.unit
        if not self.log_scale:
            return values, gradient
        quantity = np.exp(self.log_scale * values)
        return quantity, gradient * (self.log_scale * quantity)[:, None]


def _held(at: Any, columns: Sequence[str], price: str) -> dict[str, Any]:
    """From a dict; or from a row of the data, as a Series or a frame, whose other columns drop."""
    if at is None:
        return {}
    is_row = not isinstance(at, Mapping)
    if is_row and column_keys(at) is None and hasattr(at, "to_dict"):
        at = at.to_dict()
    names = [key for key in column_keys(at) or () if isinstance(key, str)]
    if is_row:
        for name in (name for name in columns if not has_column(name, names) and name != price):
            if near := difflib.get_close_matches(name, set(names) - set(columns), 1, 0.8):
                headline = f"`at` has `{near[0]}`, which the model does not use, and no `{name}`."
                warn(MisspeltColumn(headline, remedy="Rename it, if they are the same."))
        names = [find_column(name, names) for name in columns if has_column(name, names)]
    if (is_row and not names) or any(np.size(at[name]) != 1 for name in names):
        raise NpivError(
            '`at` must give one value for each column, as in {"income": 15}, or be one row of '
            "the data."
        )
    return {find_column(name, columns): _only_value(name, at[name]) for name in names}


def _only_value(name: str, source: Any) -> Any:
    if np.ndim(source) == 0:
        return source
    column = Column.of(name, source)
    if zone := column.values.dtype.kind == "M" and column.facts.get("zone"):
        import pandas as pd

        return pd.Timestamp(column.values[0], tz="UTC").tz_convert(zone)
    return column.values[0]


def _log_scale(code: str) -> float | None:
    """Zero for a plain column, the log of the base for a log of one, and None for other code."""
    match = _PLAIN_OR_LOG.fullmatch(code)
    if match is None:
        return None
    return math.log(float(match[1] or math.e)) if "(" in code else 0.0


class MisspeltColumn(Note):
    """The row given to `welfare` lacks one of the model's columns, and has one with a similar name.
    The lacking one is held at its median or mean.

    Rename the column.
    """

    code, severity = "misspelt-column", "caution"
