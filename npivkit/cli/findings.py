"""What `npivkit fit` or `npivkit compare` found, and what goes into each kind of output."""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from npivkit.cli.output import picture
from npivkit.cli.records import (
    VALUES,
    band_record,
    note_records,
    sensitivity_record,
    summary_figures,
)
from npivkit.cli.sheet import csv_line, inert, sheet_rows
from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel.errors import NpivError, require_known_options
from npivkit.kernel.notes import warn
from npivkit.methods import method_of
from npivkit.questions.band import Band
from npivkit.questions.hypotheses import TestResult
from npivkit.questions.shared.reference import shared_reference
from npivkit.questions.shared.targets import title
from npivkit.questions.welfare import Welfare
from npivkit.report.comparison import Comparison
from npivkit.report.groups import Groups, NotFitted
from npivkit.report.result import Result
from npivkit.report.rows import Rows, band_rows
from npivkit.report.sensitivity import Sensitivity
from npivkit.report.table import tabulated
from npivkit.report.verdict import verdict
from npivkit.text.digits import in_full, pvalue_text
from npivkit.text.document import Document, Grid, Section


@attrs.frozen(eq=False)
class Findings:
    """One fit, with the tests, welfare and sensitivity that the flags ask for."""

    result: Result
    arguments: Namespace
    tests: Sequence[TestResult]
    welfare: Welfare | None
    sensitivity: Sensitivity | None = None

    @classmethod
    def of(cls, result: Result, arguments: Namespace) -> Findings:
        welfare = None
        if (options := arguments.welfare) is not None:
            require_known_options(
                "--welfare", options, inspect.signature(result.welfare).parameters
            )
            if lacking := {"price", "prices", "new_price"} - options.keys():
                raise NpivError(
                    f"`--welfare` needs `{min(lacking)}`, as in price=p,prices=(1,2),new_price=3."
                )
            welfare = result.welfare(**{"alpha": arguments.alpha, **options})
        sensitivity = None
        if arguments.sensitivity is not None:
            doubted = {"instrument": arguments.instrument, "alpha": arguments.alpha}
            sensitivity = result.sensitivity(arguments.sensitivity or None, **doubted)
        tests = [result.test(null) for null in arguments.test or ()]
        return cls(result, arguments, tests, welfare, sensitivity)

    @property
    def style(self) -> dict[str, Any]:
        """The keywords of both `bands` and `plot`."""
        return {name: getattr(self.arguments, name) for name in ("alpha", "kind", "reference")}

    @property
    def relative(self) -> list[Band]:
        """The curve, or each component, less its value at `--reference`."""
        if self.arguments.reference is None:
            return []
        return [band for band in self.result.bands(**self.style) if band.reference]

    @property
    def costs(self) -> list[Band]:
        return [self.welfare.surplus, self.welfare.deadweight_loss] if self.welfare else []

    def extras(self, prefix: str = "") -> list[Section]:
        sections = [Section(f"{prefix}Tests", list(map(str, self.tests)))] if self.tests else []
        sections += [band_section(prefix, band) for band in [*self.relative, *self.costs]]
        doubted = self.sensitivity._sections() if self.sensitivity else []
        return sections + [attrs.evolve(one, title=prefix + one.title) for one in doubted]

    def text(self) -> str:
        summary = self.result.summary(alpha=self.arguments.alpha)
        return "\n\n".join([summary, Document.of(self.extras())]).rstrip()

    def rows(self) -> Rows:
        """The tests, welfare and sensitivity, for a table."""
        names = {"linear": "linearity"}  # as in the row that every table has
        rows = {
            f"Test of {names.get(one.null, one.null)}, p": [pvalue_text(one.pvalue)]
            for one in self.tests
        }
        for band in self.costs:
            rows |= band_rows([f"{band.label}, from {x:g}" for x in band.x], band)
        return rows | (self.sensitivity._rows() if self.sensitivity else {})

    def table(self, format: str) -> str:
        alpha, reference = self.arguments.alpha, self.arguments.reference
        return tabulated({"(1)": self.result}, format, alpha, [self.rows()], reference)

    def record(self) -> dict[str, Any]:
        facts = ("nobs", "n_dropped", "dim", "instrument_dim")
        record = {name: getattr(self.result, name) for name in facts}
        record["bands"] = list(map(band_record, self.result.bands(**self.style)))
        record["notes"] = note_records(self.result.notes)
        record["unreliable"] = any(note.severity == "unreliable" for note in self.result.notes)
        record |= summary_figures(self.result, self.arguments.alpha)
        if self.result.edf != self.result.dim:
            record["edf"] = self.result.edf
        if self.tests:
            record["tests"] = list(map(attrs.asdict, self.tests))
        if self.sensitivity:
            record["sensitivity"] = sensitivity_record(self.sensitivity, self.arguments.reference)
        if self.welfare:
            record |= dict(
                zip(("surplus", "deadweight_loss"), map(band_record, self.costs), strict=True)
            )
        return record

    def files(self, overlays: Mapping[str, Any]) -> dict[str, bytes]:
        result, selection = self.result, self.result.selection
        plots: dict[str, Callable[[], Any]] = {
            "bands": partial(result.plot, **self.style, **overlays)
        }
        plots |= {"selection": selection.plot} if selection else {}
        if method_of(result._fit).plots_first_stage:
            plots["first-stage"] = result.plot_first_stage
        plots |= {"welfare": self.welfare.plot} if self.welfare else {}
        plots |= {"sensitivity": self.sensitivity.plot} if self.sensitivity else {}
        return files_of(
            self.text(), sheet_rows(result.bands(**self.style)), plots, self.arguments.format
        )


@attrs.frozen(eq=False)
class GroupFindings:
    """Each group's findings, and its difference from the first group."""

    groups: Groups
    arguments: Namespace
    each: Mapping[Any, Findings]
    differences: Mapping[Any, Band]

    @classmethod
    def of(cls, groups: Groups, arguments: Namespace) -> GroupFindings:
        # Checked here, so that a refusal names its group.
        models = {f"{groups.by} = {label}": result._model for label, result in groups.items()}
        shared_reference(models, arguments.reference)
        (first, *others), differences = groups, {}
        for label in others:
            try:
                differences[label] = groups.difference(first, label, alpha=arguments.alpha)
            except NpivError as error:
                headline = f"The group {groups.by} = {label} has no difference from {first}."
                warn(NotFitted(headline, str(error)))
        each = {label: Findings.of(result, arguments) for label, result in groups.items()}
        return cls(groups, arguments, each, differences)

    def text(self) -> str:
        sections = [
            s for k, one in self.each.items() for s in one.extras(f"{self.groups.by} = {k}: ")
        ]
        sections += [band_section("", band) for band in self.differences.values()]
        summary = self.groups.summary(alpha=self.arguments.alpha)
        return "\n\n".join([summary, Document.of(sections)]).rstrip()

    def table(self, format: str) -> str:
        named = {f"{self.groups.by} = {label}": result for label, result in self.groups.items()}
        more = [one.rows() for one in self.each.values()]
        return tabulated(named, format, self.arguments.alpha, more, self.arguments.reference)

    def record(self) -> dict[str, Any]:
        return {
            "by": self.groups.by,
            "groups": [{"group": label, **one.record()} for label, one in self.each.items()],
            "differences": [
                {"group": k, **band_record(band)} for k, band in self.differences.items()
            ],
            "failures": [{"group": k, "error": cause} for k, cause in self.groups.failures.items()],
        }

    def files(self, _: Mapping[str, Any]) -> dict[str, bytes]:
        style = next(iter(self.each.values())).style
        plots: dict[str, Callable[[], Any]] = {"bands": partial(self.groups.plot, **style)}
        for number, one in enumerate(self.groups.values(), 1):
            if method_of(one._fit).plots_first_stage:
                plots[f"first-stage-{number}"] = one.plot_first_stage
        for number, found in enumerate(self.each.values(), 1):
            plots |= {f"sensitivity-{number}": found.sensitivity.plot} if found.sensitivity else {}
        drawable = [band for band in self.differences.values() if len(band.regressors) <= 2]
        plots |= {f"difference-{number}": band.plot for number, band in enumerate(drawable, 1)}
        return files_of(
            self.text(), _labelled_rows(self.each, "group"), plots, self.arguments.format
        )


@attrs.frozen(eq=False)
class ComparisonFindings:
    fits: Comparison
    arguments: Namespace

    @property
    def each(self) -> dict[str, Findings]:
        return {name: Findings(one, self.arguments, [], None) for name, one in self.fits.items()}

    def text(self) -> str:
        sections = [s for name, one in self.each.items() for s in one.extras(f"{name}: ")]
        summary = self.fits.summary(alpha=self.arguments.alpha)
        return "\n\n".join([summary, Document.of(sections)]).rstrip()

    def table(self, format: str) -> str:
        return tabulated(self.fits, format, self.arguments.alpha, [], self.arguments.reference)

    @one_blas_thread()
    def record(self) -> dict[str, Any]:
        case = self.fits._case(self.arguments.alpha)
        return {
            "fits": [{"fit": name, **_compared_record(one)} for name, one in self.each.items()],
            "failures": [{"fit": k, "error": cause} for k, cause in self.fits.failures.items()],
            "least_squares": case.least_squares and attrs.asdict(case.least_squares),
            "verdict": verdict(case),
        }

    def files(self, _: Mapping[str, Any]) -> dict[str, bytes]:
        plots = {"bands": partial(self.fits.plot, **next(iter(self.each.values())).style)}
        return files_of(self.text(), _labelled_rows(self.each, "fit"), plots, self.arguments.format)


def _compared_record(findings: Findings) -> dict[str, Any]:
    """A fit's record, with the keys that only a comparison has."""
    result, record = findings.result, findings.record()
    (slope,), linearity = record["average_slopes"].values(), result._linearity
    return record | {
        "average_slope": slope,
        "linearity_is_brief": bool(linearity and linearity.is_brief),
        "first_stage_F": {name: stage["F"] for name, stage in record["first_stage"].items()},
        "warnings": result.notes,
    }


def _labelled_rows(each: Mapping[Any, Findings], column: str) -> list[list[Any]]:
    """Several fits' bands, with a last column that tells them apart."""
    lines = []
    for label, one in each.items():
        header, *rows = sheet_rows(one.result.bands(**one.style))
        lines += [[*row, inert(label) if isinstance(label, str) else label] for row in rows]
    return [[*header, column], *lines]


def band_section(prefix: str, band: Band) -> Section:
    shown = np.unique(np.linspace(0, len(band.x) - 1, 9).round().astype(int))
    rows = [
        [
            *(f"{x:.4g}" for x in np.atleast_1d(band.x[j])),
            *(in_full(getattr(band, name)[j], float(band.se[j])) for name in VALUES),
        ]
        for j in shown
    ]
    grid = Grid(rows, [*band.regressors, *VALUES])
    return Section(f"{prefix}{band.label}, {title(band.alpha, band.kind)}", [grid])


def files_of(
    text: str,
    rows: Sequence[Sequence[Any]],
    plots: Mapping[str, Callable[[], Any]],
    formats: Sequence[str],
) -> dict[str, bytes]:
    files = {
        "summary.txt": f"{text}\n".encode(),
        "bands.csv": "".join(map(csv_line, rows)).encode(),
    }
    return files | {f"{k}.{f}": picture(draw, f) for k, draw in plots.items() for f in formats}
