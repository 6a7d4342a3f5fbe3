"""What `maketables.ETable` reads from a result, by its plug-in protocol. It is never imported."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from npivkit.engine.runtime import one_blas_thread
from npivkit.fitting.run import Model
from npivkit.methods import method_of
from npivkit.questions.answers import answers, pointwise
from npivkit.questions.coefficients import named_effects
from npivkit.questions.first_stage import first_stages
from npivkit.questions.intervals import Effect
from npivkit.report.rows import QUANTILES, WARNING, along, average_label, doubts_text, fact_rows

if TYPE_CHECKING:
    import pandas as pd

ALPHA = 0.05  # the protocol's intervals are `ci95l` and `ci95u`
COLUMNS = {"estimate": "b", "se": "se", "lower": "ci95l", "upper": "ci95u", "pvalue": "p"}


class ETableColumn:
    """The part of `Result` that makes it a column of a `maketables.ETable`.

    maketables takes the labels of statistics from its first model alone, which may be another
    library's. So those that it has no key for are keyed by their labels in `nk.table`.
    """

    _model: Model

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """The rows of `nk.table`, with pointwise intervals; or a line's coefficients, by name."""
        import pandas as pd

        records = [attrs.asdict(effect) for effect in self._tabled_effects.values()]
        index = pd.Index(list(self._tabled_effects), name="Coefficient")
        frame = pd.DataFrame(records, index).rename(columns=COLUMNS)
        frame["t"] = frame["b"] / frame["se"]
        if self._model.fit.is_restricted:
            # A constraint moved the estimates, and stars would be those of the unconstrained ones.
            frame[["t", "p"]] = np.nan
        return frame

    def __maketables_stat__(self, key: str) -> Any:
        """None for a statistic that this fit does not have."""
        fit, clusters = self._model.fit, self._cluster_names
        if key == "N":
            return fit.sample.nobs
        if key == "n_clusters":
            return len(fit.sample.clusterings[0]) if clusters else None
        if key == "se_type":
            return f"by: {'+'.join(clusters)}" if clusters else self._fact("Variance")
        if key in ("fstat_1st", "f_statistic"):  # the second is the key of pyfixest's
            with one_blas_thread():
                stages = list(first_stages(fit).values())
            return stages[0].F if len(stages) == 1 else None
        if key == WARNING:
            return doubts_text(self._model.doubts) or None
        return self._fact(key)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        labels = ["Bent controls", WARNING]
        if method_of(self._model.fit).fits_curve:
            labels[:0] = ["Method", "Rule", "Basis", "Solver", "Effective parameters"]
        return ["N", "se_type", *filter(self.__maketables_stat__, labels)]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"f_statistic": "First-stage F"}

    @property
    def __maketables_depvar__(self) -> str:
        """Any doubts go here too, since only the first model says which statistics are shown."""
        name, doubts = self._model.fit.sample.outcome.name, doubts_text(self._model.doubts)
        return f"{name} ({doubts})" if doubts else name

    @property
    def __maketables_fixef_string__(self) -> str | None:
        layout = self._model.dataset.encoder.layout
        return "+".join(map(layout.label, layout.absorb)) or None

    @property
    def __maketables_var_labels__(self) -> dict[str, str] | None:
        """A fit keeps no labels of variables. `ETable` takes them as `labels`."""
        return None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._fact("Variance"), "clustervar": self._cluster_names or None}

    @cached_property
    def _tabled_effects(self) -> dict[str, Effect]:
        """maketables asks many times, and each average reads the rows."""
        fit = self._model.fit
        with one_blas_thread():
            if not method_of(fit).fits_curve:
                return named_effects(fit, ALPHA)  # as other libraries name them, to share rows
            # A fit cannot see the other columns, whose dummies may have another base.
            effects = named_effects(fit, ALPHA)
            bases = self._model.dataset.encoder.base_categories(effects)
            named = {f"{k}, against {bases[k]}" if bases[k] else k: e for k, e in effects.items()}
            return _slope_effects(self._model) | named

    @property
    def _cluster_names(self) -> list[str]:
        layout = self._model.dataset.encoder.layout
        return [layout.label(key) for key in layout.clusters]

    def _fact(self, label: str) -> str | None:
        (value,) = fact_rows(self._model).get(label, [""])
        return value or None


def _slope_effects(model: Model) -> dict[str, Effect]:
    effects = {}
    for answer in answers(model, QUANTILES, ALPHA):
        if answer.average:
            effects[average_label(model, answer.axis)] = answer.average
        what, name = "Slope" if answer.slope else "Curve", along(model.fit, answer.axis)
        # maketables does not escape a percent sign, which in LaTeX would hide the rest of the row.
        labels = [f"{what} at the {100 * q:.0f}th percentile of {name}" for q in answer.shares]
        effects |= dict(zip(labels, pointwise(model.fit, answer, ALPHA), strict=True))
    return effects
