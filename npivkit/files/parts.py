"""Which files of a folder are the parts of its Parquet table."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from npivkit.files.notes import IrregularParts
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import warn

ENDINGS = {".parquet", ".pq", ".parq"}
EXPORT = "Read it with its own library, and write the table to a plain Parquet folder."


def parts_of(path: Path) -> list[Path]:
    """The file itself, or the parts of a folder. Any log must agree that they are the table."""
    parts = [path] if path.is_file() else sorted(_files_in(path))
    parts = [part for part in parts if _is_parquet(part)]
    if not parts:
        raise NpivError(
            f"{path} is not Parquet, nor a folder that holds Parquet files. Name one data file; "
            "for `--scheduler`, convert it to Parquet."
        )
    if path.is_dir():
        root, under = table_root(path), defaultdict(list)
        for part in parts:
            for folder in part.relative_to(root).parents:
                under[root / folder].append(part)
        for folder, own in under.items():
            _check_logs(folder, own, path)
    return parts


def table_root(path: Path) -> Path:
    """The table's own folder, if `path` is one of Hive's partitions of it, such as `year=2001`."""
    return table_root(path.parent) if "=" in path.name and path.is_dir() else path


def _files_in(folder: Path) -> Iterator[Path]:
    """Spark, Hive and macOS begin the names of all else with `_` or a dot."""
    for child in folder.iterdir():
        is_partition = child.is_dir() and re.match(r"\w+=", child.name)
        if child.name.startswith(".") or (child.name.startswith("_") and not is_partition):
            continue
        if not child.is_dir():
            yield child
        elif not child.is_symlink():
            yield from _files_in(child)
        elif not child.resolve().is_relative_to(folder.resolve()):
            headline = f"{child} is a link to another folder, and was not read."
            warn(IrregularParts(headline, remedy="Copy in any parts of it."))


def _is_parquet(file: Path) -> bool:
    """By its ending; or by its first bytes, as Hive's parts have none, or one such as `.c000`."""
    if not re.fullmatch(r"(\.c\d+)?", file.suffix) or not file.is_file():
        return file.suffix.lower() in ENDINGS
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _check_logs(folder: Path, parts: list[Path], asked: Path) -> None:
    """`parts` are those under both `folder` and the folder that the user `asked` for."""
    names = {part.relative_to(folder).as_posix() for part in parts}

    def wanted(listed: set[str]) -> set[str]:
        return {name for name in listed if (folder / name).is_relative_to(asked)}

    if re.fullmatch(r"base_\d{7}.*|(delete_)?delta_\d{7}_\d{7}.*", folder.name):
        raise NpivError(f"{folder} is a version of a transactional Hive table. {EXPORT}")
    if (folder / ".hoodie").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        raise NpivError(
            f"{folder} is an Iceberg or Hudi table, whose files hold old rows too. {EXPORT}"
        )
    if (folder / "_delta_log").is_dir():
        _require_same(folder, "Delta", wanted(_in_delta_log(folder / "_delta_log")), names)
    if (log := folder / "_spark_metadata").is_dir():
        actions = (a for file in log.glob("[0-9]*") for a in _json_lines(file))
        listed = {os.path.basename(unquote(action["path"])) for action in actions}
        found = {part.name for part in parts}
        _require_same(
            folder, "Spark", listed if folder.is_relative_to(asked) else listed & found, found
        )
    if (folder / "_metadata").is_file() and wanted(_in_summary(folder / "_metadata")) != names:
        headline = f"`_metadata` in {folder} does not list the parts that are there."
        remedy = "Move any that are left over from an earlier table."
        warn(IrregularParts(headline, f"All {len(names):,} parts are read.", remedy))


def _require_same(folder: Path, owner: str, listed: set[str], found: set[str]) -> None:
    if listed != found:
        problem = "is no part of the table" if found - listed else "is missing"
        raise NpivError(
            f"The {owner} log of {folder} says that {min(found - listed or listed - found)} "
            f"{problem}, so the folder's files do not give the right rows. {EXPORT}"
        )


def _in_delta_log(log: Path) -> set[str]:
    """The files that its commits and checkpoints, in order, have added and not removed."""
    from pyarrow import parquet

    listed: set[str] = set()
    for file in sorted([*log.glob("[0-9]*.json"), *log.glob("[0-9]*.checkpoint*.parquet")]):
        is_commit = file.suffix == ".json"
        actions = list(_json_lines(file)) if is_commit else parquet.read_table(file).to_pylist()
        listed -= {unquote(action["remove"]["path"]) for action in actions if action.get("remove")}
        for added in (action["add"] for action in actions if action.get("add")):
            if added.get("deletionVector"):
                raise NpivError(f"The Delta log of {log.parent} marks rows as deleted. {EXPORT}")
            listed.add(unquote(added["path"]))
    return listed


def _json_lines(file: Path) -> Iterator[Any]:
    lines = file.read_text("utf-8").splitlines()
    return (json.loads(line) for line in lines if line.startswith("{"))


def _in_summary(file: Path) -> set[str]:
    from pyarrow import parquet

    try:
        about = parquet.read_metadata(file)
    except (OSError, ValueError):
        return set()
    return {about.row_group(j).column(0).file_path for j in range(about.num_row_groups)}
