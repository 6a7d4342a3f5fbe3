"""A study's statistics, each with its Monte Carlo error."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from npivkit.simulation.designs import Design
from npivkit.simulation.replication import TARGETS, Fitted
from npivkit.text.document import Document, Grid, Section

if TYPE_CHECKING:
    import pandas as pd

A_VALUES = (0, 0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1)
MAIN = "data-driven"

Replications = Sequence[Mapping[int | None, Fitted | str]]


@attrs.frozen
class Statistic:
    target: str  # "curve", "derivative" or "selection"
    estimator: str
    name: str
    value: float
    error: float  # its Monte Carlo standard error
    reps: int  # how many replications it rests on


@attrs.frozen(repr=False)
class Study:
    """The results of `simulate`.

    Attributes:
        failures: For each fit that raised an error: its `replication`, `estimator` and `error`.
            Statistics rest on the others.
    """

    design: str
    n: int
    reps: int
    seed: int
    failures: tuple[dict[str, Any], ...]
    _statistics: tuple[Statistic, ...]

    @property
    def failed(self) -> int:
        """The number of replications whose main fit failed."""
        return sum(failure["estimator"] == MAIN for failure in self.failures)

    def value(self, name: str, target: str = "curve", estimator: str = MAIN) -> float:
        """One statistic, by the labels of `to_frame`."""
        values = {(s.name, s.target, s.estimator): s.value for s in self._statistics}
        return values[name, target, estimator]

    def to_frame(self) -> pd.DataFrame:
        """One row a statistic: `target`, `estimator`, `name`, `value`, `error` and `reps`."""
        import pandas as pd

        return pd.DataFrame(
            self.to_dict()["statistics"], columns=list(attrs.fields_dict(Statistic))
        )

    def to_dict(self) -> dict[str, Any]:
        """Everything, ready for JSON."""
        return {
            "design": self.design,
            "n": self.n,
            "reps": self.reps,
            "seed": self.seed,
            "failed": self.failed,
            "failures": list(self.failures),
            "statistics": [attrs.asdict(statistic) for statistic in self._statistics],
        }

    def summary(self) -> str:
        """The tables, with Monte Carlo standard errors in brackets."""
        facts = [("Rows", f"{self.n:,}"), ("Seed", str(self.seed))]
        facts.append(("Replications", f"{self.reps:,}, of which {self.failed:,} failed"))
        sections = [Section(f"Design {self.design}", [Grid(facts)])]
        for target in dict.fromkeys(statistic.target for statistic in self._statistics):
            own = [statistic for statistic in self._statistics if statistic.target == target]
            cells = {(s.name, s.estimator): f"{s.value:.3f} ({s.error:.3f})" for s in own}
            names, estimators = (list(dict.fromkeys(part)) for part in zip(*cells, strict=True))
            rows = [[name, *(cells.get((name, e), "") for e in estimators)] for name in names]
            sections.append(Section(target.capitalize(), [Grid(rows, ["", *estimators])]))
        if self.failures:
            causes = Counter(f"{f['estimator']}: {f['error']}" for f in self.failures)
            lines = [f"{count:,} x {cause}" for cause, count in causes.most_common(5)]
            sections.append(Section(f"Failed fits ({len(self.failures):,})", lines))
        return Document.of(sections)

    def __repr__(self) -> str:
        return f"<Study: {self.design}, n = {self.n:,}, {self.reps:,} replications>"


def tabulate(design: Design, n: int, seed: int, replications: Replications) -> Study:
    failures = [
        {"replication": index, "estimator": _estimator(dim), "error": fitted}
        for index, fits in enumerate(replications)
        for dim, fitted in fits.items()
        if isinstance(fitted, str)
    ]
    samples = [*_selection(replications)]
    for target in TARGETS:
        for dim in (None, *design.fixed_dims):
            samples += [(target, dim, *sample) for sample in _accuracy(replications, target, dim)]
    statistics = [
        Statistic(target, _estimator(dim), name, *_summarise(name, values), len(values))
        for target, dim, name, values in samples
        if values
    ]
    return Study(design.name, n, len(replications), seed, tuple(failures), tuple(statistics))


def _estimator(dim: int | None) -> str:
    return MAIN if dim is None else f"J = {dim}"


def _selection(replications: Replications) -> Iterator[tuple[str, int | None, str, list[Any]]]:
    fits = [fitted for fits in replications if isinstance(fitted := fits[None], Fitted)]
    yield "selection", None, "mean J", [fitted.dim for fitted in fits]
    for dim in sorted({fitted.dim for fitted in fits}):
        yield "selection", None, f"share with J = {dim}", [fitted.dim == dim for fitted in fits]
    yield "selection", None, "share capped", [fitted.capped for fitted in fits]
    yield "selection", None, "share warned", [fitted.warned for fitted in fits]


def _accuracy(
    replications: Replications, target: str, dim: int | None
) -> Iterator[tuple[str, list[Any]]]:
    def outcomes(of: int | None) -> list[Any]:
        fits = [fits[of] for fits in replications]
        return [f.outcomes.get(target) if isinstance(f, Fitted) else None for f in fits]

    own = [outcome for outcome in outcomes(dim) if outcome]
    yield "mean loss", [outcome.loss for outcome in own]
    yield "median loss", [outcome.loss for outcome in own]
    yield "90% coverage", [outcome.covers_90 for outcome in own]
    yield "95% coverage", [outcome.covers_95 for outcome in own]
    yield "rejects constant", [outcome.rejects_constant for outcome in own]
    yield "median largest width", [outcome.width for outcome in own]
    yield "median half-width", [outcome.half_width for outcome in own]
    if dim is None:
        least = [outcome.least_a for outcome in own if outcome.least_a is not None]
        for a in A_VALUES:
            yield f"95% coverage, A = {a:g}", [value <= a for value in least]
    else:
        pairs = zip(outcomes(dim), outcomes(None), strict=True)
        ratios = [
            fixed.width / main.width for fixed, main in pairs if fixed and main and main.width
        ]
        yield "mean relative width", ratios
        yield "median relative width", ratios


def _summarise(name: str, values: list[Any]) -> tuple[float, float]:
    sample = np.array(values, float)
    if not name.startswith("median"):
        return float(sample.mean()), float(sample.std() / np.sqrt(len(sample)))
    # The share of a sample below the true median has this standard error.
    step = 0.5 / np.sqrt(len(sample))
    below, median, above = np.quantile(sample, [0.5 - step, 0.5, 0.5 + step])
    return float(median), float(above - below) / 2
