"""What a file says of a column beyond its values. It travels in the frame's `attrs`."""

from typing import Any

from npivkit.data.tables.libraries import FACTS


def note(frame: Any, column: Any, **facts: Any) -> None:
    """`calendar` says how numbers stand for dates, and `merged` names codes read as one number.

    `named` says that every value had a label in words.
    A calendar comes with the numbers' `range`, which shows later whether they were replaced.
    """
    if "calendar" in facts and frame[column].notna().any():
        facts["range"] = [float(frame[column].min()), float(frame[column].max())]
    frame.attrs.setdefault(FACTS, {}).setdefault(column.strip(), {}).update(facts)
