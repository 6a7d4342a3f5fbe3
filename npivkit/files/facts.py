"""What a file says of a column beyond its values. It travels in the frame's `attrs`."""

from typing import Any

from npivkit.data.tables.libraries import FACTS


def note(frame: Any, column: Any, **facts: Any) -> None:
    """`calendar` says how numbers stand for dates, and `merged` names codes read as one number."""
    frame.attrs.setdefault(FACTS, {}).setdefault(column, {}).update(facts)
