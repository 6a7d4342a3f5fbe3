"""What `npivkit dose` found, and what goes into each kind of output."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import attrs

from npivkit.cli.findings import band_section, files_of
from npivkit.cli.records import band_record, finite, note_records
from npivkit.cli.sheet import csv_line, sheet_rows
from npivkit.dose.report.result import DoseResponse
from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel.errors import NpivError
from npivkit.questions.band import Band
from npivkit.questions.hypotheses import TestResult
from npivkit.report.table import tabulated
from npivkit.text.digits import pvalue_text
from npivkit.text.document import Document, Section

# As in the rows that every table has.
TEST_NAMES = {
    "linear": "linearity",
    "constant": "a flat curve",
    "parallel_trends": "parallel trends",
}


@attrs.frozen(eq=False)
class DoseFindings:
    effect: DoseResponse
    arguments: Namespace
    tests: Sequence[TestResult]

    @classmethod
    def of(cls, effect: DoseResponse, arguments: Namespace) -> DoseFindings:
        return cls(effect, arguments, [effect.test(null) for null in arguments.test or ()])

    @property
    def style(self) -> dict[str, Any]:
        """The keywords of both `bands` and `plot`."""
        return {name: getattr(self.arguments, name) for name in ("alpha", "kind", "reference")}

    @property
    def bands(self) -> list[Band]:
        """There are none if the doses are too few."""
        return self.effect.bands(**self.style) if self.effect._findings.curve else []

    @property
    def horizons(self) -> list[dict[str, float]]:
        frame = self.effect.by_horizon(alpha=self.arguments.alpha)
        return list(frame.reset_index().to_dict("records"))

    def text(self) -> str:
        sections = [Section("Tests", list(map(str, self.tests)))] if self.tests else []
        if self.arguments.reference is not None:
            sections += [band_section("", band) for band in self.bands[:1]]
        summary = self.effect.summary(alpha=self.arguments.alpha)
        return "\n\n".join([summary, Document.of(sections)]).rstrip()

    @one_blas_thread()
    def table(self, format: str) -> str:
        if self.arguments.reference is not None:
            raise NpivError(
                "The table of a dose-response curve has no rows for `--reference`. Leave one of "
                "the two flags out."
            )
        rows = {
            f"Test of {TEST_NAMES.get(one.null, one.null)}, p": [pvalue_text(one.pvalue)]
            for one in self.tests
        }
        return tabulated({"(1)": self.effect}, format, self.arguments.alpha, [rows])

    @one_blas_thread()
    def record(self) -> dict[str, Any]:
        found, alpha = self.effect._findings, self.arguments.alpha
        overall = found.study.overall(alpha)
        slope = found.curve.answer([0.5], alpha).average if found.curve else None
        tests = {
            "flatness": found.flatness,
            "linearity": found.linearity,
            "parallel_trends": found.pre_trends,
        }
        return {
            "nobs": self.effect.nobs,
            "dim": self.effect.dim if found.curve else None,
            "edf": self.effect.edf if found.curve else None,
            "overall": overall and attrs.asdict(overall),
            "average_slope": slope and attrs.asdict(slope),
            "bands": list(map(band_record, self.bands)),
            "horizons": finite(self.horizons),
            **{f"{name}_pvalue": test and test.pvalue for name, test in tests.items()},
            "tests": list(map(attrs.asdict, self.tests)),
            "notes": note_records(self.effect.notes),
            "unreliable": any(note.severity == "unreliable" for note in self.effect.notes),
        }

    def files(self, _: Mapping[str, Any]) -> dict[str, bytes]:
        """bands.csv is written even with no rows, so that none of an earlier run is left."""
        effect, bands, horizons = self.effect, self.bands, self.horizons
        plots: dict[str, Callable[[], Any]] = {}
        if bands:
            plots["bands"] = partial(effect.plot, **self.style)
        if effect._study.by_horizon.quantities:
            plots["horizons"] = partial(effect.plot_horizons, alpha=self.arguments.alpha)
        files = files_of(self.text(), sheet_rows(bands), plots, self.arguments.format)
        lines = [csv_line(list(horizons[0]))]
        lines += [csv_line(["" if math.isnan(v) else v for v in row.values()]) for row in horizons]
        return files | {"horizons.csv": "".join(lines).encode()}
