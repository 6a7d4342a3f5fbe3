"""What may have to be told of the data, the formula or a query, before anything is fitted."""

from npivkit.kernel.notes import Note


class DroppedRows(Note):
    """Rows with a missing value in a column that the model uses were left out.

    Report their number, which is `result.n_dropped`. If it is large, see which column is at fault.
    """

    code, severity = "dropped-rows", "info"


class DuplicateInstruments(Note):
    """Two instruments carry the same information, so only the first was used.

    Leave one out.
    """

    code, severity = "duplicate-instruments", "info"


class EndogenousAndExogenous(Note):
    """A term stands before the second `~`, and is also a control or an instrument. So it is its own
    instrument, and its estimate is that of least squares.

    If it is endogenous, take it out of the controls and the instruments.
    """

    code, severity = "not-instrumented", "unreliable"


class LabelsAsNumbers(Note):
    """A column that is declared as a category stands where only a number can, as a curve's
    regressor does. Or it looks like one, being digits as text or an instrument with Stata's value
    labels. Its labels were read as numbers.

    If they are quantities, convert the column to numbers. If they are only codes, write `C(name)`,
    as a control, an instrument or a term of a line.
    """

    code, severity = "labels-as-numbers", "caution"


class StepInteraction(Note):
    """A line has a step, such as `I(x > 12)`, and its interaction with another column. The slope
    that is reported in the step is its own coefficient, and not an average over the rows.

    For the average, compute the step as a column of zeros and ones first.
    """

    code, severity = "step-interaction", "caution"


class FormulaOperator(Note):
    """Outside a call, an operator builds terms and does no arithmetic. So `x**2` is just `x`.

    Wrap the arithmetic in `I(...)`, as the note shows.
    """

    code, severity = "formula-operator", "caution"


class AmbiguousDate(Note):
    """A date in the formula or the query could have its day or its month first.

    Write it as in '2024-01-31'.
    """

    code, severity = "ambiguous-date", "caution"


class NumberAgainstText(Note):
    """A query compares a column of numbers with text, which no number equals.

    Drop the quotes.
    """

    code, severity = "number-against-text", "caution"


class SimilarLabels(Note):
    """Two labels differ only in case, spacing or a final stop, and count as different groups.

    If they are one group, spell them alike.
    """

    code, severity = "similar-labels", "caution"


class MergedLabels(Note):
    """Codes that were stored or read as numbers may have become one, as 01 and 1 do, or two long
    ids in a float. Their groups are then merged.

    Store the codes as text or integers.
    """

    code, severity = "merged-labels", "caution"


class OneCategory(Note):
    """A categorical control has one category in the rows used, so it adds nothing.

    Leave it out, or check any filter on the rows.
    """

    code, severity = "one-category", "info"


class DatesAsDummies(Note):
    """A control holds dates as text, and got a dummy for each date.

    Write `C(name)` if you meant that, or `days(name)` for a trend.
    """

    code, severity = "dates-as-dummies", "info"


class TimeStep(Note):
    """HAC had to guess the step from one period to the next, and may have guessed wrong. Its lags
    would then span too little time, or too much.

    Number the periods 1, 2, 3, ...
    """

    code, severity = "time-step", "caution"
