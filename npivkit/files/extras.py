"""Libraries that a plain install leaves out."""

import importlib
from typing import Any

from npivkit.kernel.errors import NpivError


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise NpivError(
            f"{purpose} needs `{module}`, which is not installed. Install it with "
            f'`pip install "npivkit[{extra}]"`, or in a clone with `pip install ".[{extra}]"`.'
        ) from None
