"""Pictures, and the files of `--out`."""

import io
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from npivkit.kernel.errors import NpivError, suggest
from npivkit.kernel.registry import registry

FIT_FILES = ("summary.txt", "bands.csv", "bands.png", "selection.png")
OVERLAYS = ("data", "linear_iv", "regression", "rug", "histogram")
FORMATS = ("png", "pdf", "svg")
DOTS_PER_INCH = 200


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


def picture(draw: Callable[[], Any], format: str = "png") -> bytes:
    """The figure of the axes that `draw` returns."""
    # matplotlib will not even load if this names a backend that is not installed.
    named = os.environ.pop("MPLBACKEND", None)
    try:
        import matplotlib.pyplot as plt
    finally:
        os.environ.update({"MPLBACKEND": named} if named else {})
    plt.switch_backend("agg")
    figure, buffer = np.ravel(draw())[0].figure, io.BytesIO()
    figure.savefig(buffer, format=format, dpi=DOTS_PER_INCH)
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
            _move_in(list(files), Path(staging), folder)
    except OSError as error:
        raise NpivError(
            f"Cannot write to {folder} ({error.strerror}), so nothing there was changed. Close any "
            "program that has its files open, or choose another `--out`."
        ) from None
    return [folder / name for name in files]


def _move_in(names: Sequence[str], staging: Path, folder: Path) -> None:
    """Each file is old or new at every moment. Copies of the old undo it all if one is locked."""
    copies = {name: staging / f"{name}.old" for name in names if os.path.lexists(folder / name)}
    for name, copy in copies.items():
        shutil.copy2(folder / name, copy, follow_symlinks=False)
    with ExitStack() as undo:
        for name in names:
            os.replace(staging / name, folder / name)
            if name in copies:
                undo.callback(os.replace, copies[name], folder / name)
            else:
                undo.callback(os.unlink, folder / name)
        undo.pop_all()
