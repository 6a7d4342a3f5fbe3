"""What a test found."""

import attrs


@attrs.frozen(repr=False)
class TestResult:
    """A test's outcome. Printed, it is a sentence.

    Attributes:
        null: The name that was asked for.
        pvalue, statistic: The p-value, and the statistic behind it.
        description: What was tested, and how.
    """

    __test__ = False  # for pytest, which would otherwise collect it

    null: str
    pvalue: float
    statistic: float
    description: str

    def __repr__(self) -> str:
        return f"{self.description} p = {self.pvalue:.3g}."
