"""What a summary, a table and `--json` show, worked out once."""

from collections.abc import Mapping
from functools import cached_property

import attrs

from npivkit.dose.report.curve import DoseCurve
from npivkit.dose.study import Study
from npivkit.fitting.run import doubts_in
from npivkit.kernel.notes import Note
from npivkit.procedures.moment_tests import TestResult
from npivkit.questions.linearity import Linearity, linearity


@attrs.frozen(eq=False)
class Findings:
    study: Study
    curve: DoseCurve | None
    names: Mapping[str, str]  # of the columns `unit`, `time` and `cluster`
    notes: tuple[Note, ...]

    @cached_property
    def flatness(self) -> Linearity | None:
        """The test that the curve is constant."""
        return linearity(self.curve.model.fit, "constant") if self.curve else None

    @cached_property
    def linearity(self) -> Linearity | None:
        return linearity(self.curve.model.fit) if self.curve else None

    @cached_property
    def pre_trends(self) -> TestResult | None:
        found = self.study.by_horizon
        return found.test() if found.is_tested.any() else None

    @property
    def doubts(self) -> tuple[Note, ...]:
        return doubts_in(self.notes)

    @property
    def comparison(self) -> str:
        """Who the treated are compared with, in a few words."""
        panel = self.study.panel
        if not panel.has_comparisons:
            return "none"
        return "not yet treated" if panel.compares_cohorts else "never treated"

    @property
    def horizons(self) -> str:
        """Those that the curve averages."""
        window = self.study.window
        every = sorted({t - cohort.start for cohort, periods in window.items() for t in periods})
        if len(every) > 2 and every[-1] - every[0] < len(every):
            return f"{every[0]} to {every[-1]}"
        return ", ".join(map(str, every))
