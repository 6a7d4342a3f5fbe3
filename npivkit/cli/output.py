"""What `--out` and `--json` write."""

import csv
import io
import json
import os
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from npivkit.kernel.errors import NpivError, suggest
from npivkit.kernel.registry import registry
from npivkit.report.band import Band
from npivkit.report.result import Result

FIT_FILES = ("summary.txt", "bands.csv", "bands.png", "selection.png")
OVERLAYS = ("data", "linear_iv", "regression")
VALUES = ("estimate", "se", "lower", "upper")
DOTS_PER_INCH = 200


def bands_json(result: Result, bands: Sequence[Band]) -> str:
    facts = {name: getattr(result, name) for name in ("nobs", "n_dropped", "dim", "instrument_dim")}
    listed = [
        {"term": band.term, "deriv": band.deriv}
        | {name: getattr(band, name).tolist() for name in ("x", *VALUES)}
        for band in bands
    ]
    return json.dumps(facts | {"bands": listed})


def overlay_keywords(names: Sequence[str]) -> dict[str, Any]:
    """The keywords of `Result.plot` for `--overlay`."""
    rules = [component.name for component in registry().components if component.kind == "rule"]
    keywords: dict[str, Any] = {}
    for name in names:
        if name not in (*OVERLAYS, *rules):
            raise NpivError(f"`--overlay` has no `{name}`. {suggest(name, [*OVERLAYS, *rules])}")
        if name in rules and keywords.setdefault("compare", name) != name:
            raise NpivError("`--overlay` takes one rule, to draw beside that of `--selection`.")
    return keywords | {name: True for name in names if name in OVERLAYS}


def fit_files(
    result: Result, switches: dict[str, Any], alpha: float, kind: str
) -> dict[str, bytes]:
    contents = [
        f"{result.summary(alpha=alpha)}\n".encode(),
        _bands_csv(result.bands(alpha=alpha, kind=kind)).encode(),
        png(lambda: result.plot(alpha=alpha, kind=kind, **switches)),
    ]
    if result.selection:
        contents.append(png(result.selection.plot))
    return dict(zip(FIT_FILES, contents, strict=False))


def png(draw: Callable[[], Any]) -> bytes:
    """The figure of the axes that `draw` returns."""
    # matplotlib will not even load if this names a backend that is not installed.
    named = os.environ.pop("MPLBACKEND", None)
    try:
        import matplotlib.pyplot as plt
    finally:
        os.environ.update({"MPLBACKEND": named} if named else {})
    plt.switch_backend("agg")
    figure, buffer = np.ravel(draw())[0].figure, io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH)
    plt.close(figure)
    return buffer.getvalue()


def check_targets(folder: Path, names: Iterable[str], source: Path | None = None) -> None:
    if folder.exists() and not folder.is_dir():
        raise NpivError(f"`--out` must be a folder, and {folder} is a file. Name a folder.")
    for target in (folder / name for name in names):
        if target.is_dir():
            raise NpivError(f"{target} is a folder, in the way of a file. Choose another `--out`.")
        if source and source.exists() and target.exists() and target.samefile(source):
            raise NpivError(f"Writing {target} would overwrite the input. Choose another `--out`.")


def write(folder: Path, files: Mapping[str, bytes]) -> list[Path]:
    """Write all the files beside their places, and only then move them in."""
    check_targets(folder, files)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".npivkit-") as staging:
            for name, content in files.items():
                Path(staging, name).write_bytes(content)
            for name in files:
                os.replace(Path(staging, name), folder / name)
    except OSError as error:
        raise NpivError(
            f"Cannot write to {folder} ({error.strerror}). Choose another `--out`."
        ) from None
    return [folder / name for name in files]


def _bands_csv(bands: Sequence[Band]) -> str:
    regressors = list(dict.fromkeys(name for band in bands for name in band.regressors))
    rows: list[list[Any]] = [list(map(_inert, ["term", "deriv", *regressors, *VALUES]))]
    for band in bands:
        labels = [_inert(band.term or ""), " ".join(map(str, np.atleast_1d(band.deriv)))]
        values = np.column_stack([getattr(band, name) for name in VALUES]).tolist()
        for point, row in zip(band.x.reshape(len(values), -1).tolist(), values, strict=True):
            place = dict(zip(band.regressors, point, strict=True))
            rows.append([*labels, *(place.get(name, "") for name in regressors), *row])
    return "".join(map(_line, rows))


def _line(cells: Sequence[Any]) -> str:
    """A writer quotes only the line breaks that end its own rows, so it is given both."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(cells)
    return text.getvalue().removesuffix("\r\n") + "\n"


def _inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
