"""A component's options, from words on the command line to the types that it declares."""

import inspect
from collections.abc import Mapping
from typing import Any

from npivkit.kernel.errors import NpivError

SWITCHES = dict.fromkeys(["true", "yes", "on"], True) | dict.fromkeys(["false", "no", "off"], False)


def typed_options(factory: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Python's literals are parsed already. Any other word would be true, whatever it says."""
    parameters = inspect.signature(factory).parameters
    return {
        key: _typed(parameters[key], value) if key in parameters else value
        for key, value in options.items()
    }


def _typed(parameter: inspect.Parameter, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    declared = f"{parameter.annotation} {type(parameter.default)}"
    if any(kind in declared for kind in ("str", "Any", "Literal")):
        return value
    if "None" in declared and value.lower() in ("none", "null"):
        return None
    if "bool" not in declared:
        return value
    if value.lower() not in SWITCHES:
        raise NpivError(f"`{parameter.name}` is a switch, so write true or false, not {value!r}.")
    return SWITCHES[value.lower()]
