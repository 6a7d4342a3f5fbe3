"""The rows and cells of bands.csv."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from npivkit.cli.records import VALUES
from npivkit.questions.band import Band


def sheet_rows(bands: Sequence[Band]) -> list[list[Any]]:
    regressors = list(dict.fromkeys(name for band in bands for name in band.regressors))
    rows: list[list[Any]] = [list(map(inert, ["term", "deriv", *regressors, *VALUES]))]
    for band in bands:
        labels = [inert(band.term or ""), " ".join(map(str, np.atleast_1d(band.deriv)))]
        values = np.column_stack([getattr(band, name) for name in VALUES]).tolist()
        for point, row in zip(band.x.reshape(len(values), -1).tolist(), values, strict=True):
            place = dict(zip(band.regressors, point, strict=True))
            rows.append([*labels, *(place.get(name, "") for name in regressors), *row])
    return rows


def csv_line(cells: Sequence[Any]) -> str:
    """A writer quotes only the line breaks that end its own rows, so it is given both."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(cells)
    return text.getvalue().removesuffix("\r\n") + "\n"


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
