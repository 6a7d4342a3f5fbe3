"""The private interface of a method. docs/architecture.md says how to add one."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar

import attrs

from npivkit.engine.sample import Sample
from npivkit.kernel.basis import Basis
from npivkit.kernel.notes import Note, warn
from npivkit.kernel.rule import Rule
from npivkit.kernel.variable import Variable
from npivkit.procedures.bends.trial import Trial
from npivkit.procedures.estimate import Estimate
from npivkit.procedures.first_stage.strength import Strength
from npivkit.procedures.moment_tests import TestResult
from npivkit.procedures.settings import Settings, Size
from npivkit.text.document import Section


class IgnoredOption(Note):
    """An option has no part in this model, such as `dim` in a line, or the instruments' basis in a
    regression. The fit is what it would be without it.

    Leave the option out. If you meant it, check `method` and the formula.
    """

    code, severity = "ignored-option", "info"


@attrs.frozen(eq=False, kw_only=True)
class Given:
    """Options as the user gave them, before `Settings` fills in defaults. None is not given."""

    basis: Basis
    instrument_basis: Basis | None
    rule: Rule | None
    dim: Size
    instrument_dim: Size


class Method:
    """What `method=` names: the assumption that identifies the curve, and all that follows from it.

    Only `name` and `label` are required. The defaults fit the paper's model to the instruments as
    typed. An instance serves every fit, so it keeps no state. The first line of a subclass's
    docstring describes it in `npivkit fit --help`.
    """

    name: ClassVar[str]
    # A noun that reads well after "a", as "Control function" does. With "", tables have no row.
    label: ClassVar[str]
    fits_curve: ClassVar[bool] = True  # if not, it has no basis, no J, and no test of its own form
    # Tests of what it assumes beyond the paper, each by a noun that `Result.test` takes.
    tests: ClassVar[Mapping[str, Callable[[Estimate], TestResult]]] = {}
    # If it assumes more than the paper: what a verdict asks the reader to believe.
    belief: ClassVar[str] = ""
    plots_first_stage: ClassVar[bool] = False  # `--out` then writes `Result.plot_first_stage`
    strengths_are: ClassVar[str] = "on the sieve in use"  # as in "F = 3 on the sieve in use"

    # Fitting, in the order of the calls. Any may `warn`, or refuse with an `NpivError`.

    def model(self, sample: Sample, given: Given) -> Sample:
        """The sample with its variables in their roles. It reads no row.

        With W = X the model is regression, unless the instruments get a sieve of their own.
        """
        has_own_sieve = given.instrument_basis or given.instrument_dim not in (None, given.dim)
        if sample.instruments is None:
            if has_own_sieve:
                text = "A regression has no instruments, so their basis and dimension are ignored."
                warn(IgnoredOption(text))
            return sample
        if has_own_sieve or _terms(sample.instruments) != _terms(sample.regressors):
            return sample
        return attrs.evolve(sample, instruments=None)

    def configure(self, settings: Settings, sample: Sample, given: Given) -> Settings:
        """The settings with this method's own defaults. It runs once, and reads no row."""
        return settings

    def prepare(self, sample: Sample, settings: Settings) -> tuple[Sample, Settings]:
        """The sample that the rule fits, and the settings that suit it. It may read the rows.

        `sample` is as `model` left it. This runs again for a refit, as in `plot(compare=...)`.
        """
        return sample, settings

    def controls_to_bend(
        self, fit: Estimate, straight: Sequence[Variable], trial: Trial | None
    ) -> list[Variable]:
        """Those of the `straight` controls that it bends unasked. The fit is then made again.

        `trial` has what their bends would explain of Y, or is None if that is plainly nothing.
        """
        return []

    # Judging a finished fit.

    def notes(self, fit: Estimate) -> Iterable[Note]:
        """Its own checks. Every fit also gets those in `diagnostics`."""
        return ()

    def strengths(self, fit: Estimate) -> Sequence[Strength]:
        """For each endogenous regressor, the instruments' strength as used: `sieve_F`, not `F`."""
        return fit.level_strengths

    # Sentences for remedies. Each is "" if there is nothing to say.

    def when_not_identified(self, sample: Sample) -> str:
        """The whole remedy, if the method knows better than the usual ones."""
        return ""

    def why_no_curve(self, sample: Sample) -> str:
        """Why no rule could fit this sample, in place of each rule's own reason in `compare`."""
        return ""

    def fewer_instruments(self, sample: Sample, settings: Settings) -> str:
        """How the user can have this method combine the instruments."""
        return ""

    def alternative(self, sample: Sample, settings: Settings) -> str:
        """Another method that may find a curve where this one cannot."""
        return ""

    # The summary.

    def title(self, fit: Estimate) -> str:
        model = "Regression" if fit.sample.instruments is None else "Instrumental variables"
        how = "fixed J" if fit.settings.dim else f"rule {type(fit.settings.rule).__name__}"
        return f"{model} by a {self.label.lower()} ({how})"

    def facts(self, fit: Estimate) -> list[tuple[str, str]]:
        """Labelled lines for the head of the summary, below the first stage."""
        return []

    def sections(self, fit: Estimate) -> list[Section]:
        """Sections of its own, which follow the one on flexibility."""
        return []

    def about_instruments(self, fit: Estimate) -> str:
        """The instruments' sieve, in words."""
        return fit.level.instrument_sieve.description


def _terms(variables: Sequence[Variable]) -> set[tuple[bool, frozenset[int]]]:
    """The terms of one side, in no order."""

    def members(of: Variable) -> frozenset[int]:
        return frozenset(v.column for v in variables if (v.linear, v.term) == (of.linear, of.term))

    return {(variable.linear, members(variable)) for variable in variables}
