"""Which files a folder or a glob stands for."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.sql.sources.files.archives import inner_name
from dr_engine.sql.sources.files.formats import EXTENSIONS, format_of

IN_PARTS = ("Parquet", "Feather", "text")
_FIRST_IN_FOLDERS = (".parquet", ".pq", ".csv", ".tsv", ".csv.gz", ".tsv.gz", ".txt", ".txt.gz")
_OF_BARE_PARTS = ("", ".parq", ".snappy", ".c000")  # as Hive, Impala and Trino name theirs; a .bak is no part
_NUMBERED_PART = re.compile(r"part[-_]|\d+_\d+")


def matching(pattern: str) -> list[Path]:
    matches = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    return _each_once(Path(match) for match in matches if not os.path.isdir(match))


def in_folder(folder: Path, journal: Journal | None) -> list[Path]:
    """The parts of the table. The `journal` hears of what may be a part, and is not read."""
    below = list(_below(folder, ()))
    files = _each_once(file for file in below if file.is_file())
    kinds = {file: EXTENSIONS.get(Path(inner_name(file.name)).suffix.lower()) for file in files}
    unnamed = [file for file in files if not kinds[file] and os.access(file, os.R_OK) and format_of(file) == "Parquet"]
    parts = [file for file in files if kinds[file] in IN_PARTS]
    # Beside these, any others may well be copies of the same rows.
    first = [file for file in parts if file.name.lower().endswith(_FIRST_IN_FOLDERS)]
    chosen = first + [file for file in unnamed if file.suffix.lower() in _OF_BARE_PARTS] or parts
    if journal:
        numbered = [file for file in files if not file.suffix and _NUMBERED_PART.match(file.name)]
        if chosen and (others := sorted(file.name for file in {*parts, *unnamed, *numbered} - set(chosen))):
            journal.warn(f"In {folder}, {listing(others, 3)} is not read. If it is part of the table, use a glob.")
        if broken := sorted(file.name for file in below if not file.exists()):
            journal.warn(
                f"In {folder}, the link {listing(broken, 3)} leads nowhere, so part of the table may be missing. Mend "
                "it, or remove it.",
                SERIOUS,
            )
    return sorted(chosen)


def _below(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """Links are followed, but not back to a folder `above`, or to one that holds it."""
    real = folder.resolve()
    if any(each.is_relative_to(real) for each in above):
        return
    try:
        # Spark and Hive mark their bookkeeping with a leading dot or underscore.
        entries = [each for each in folder.iterdir() if each.name[0] not in "._" and each.name != "lost+found"]
    except OSError as fault:
        raise DataError(f"Cannot read the folder {folder}: {fault.strerror}. Check its permissions.") from None
    for entry in entries:
        yield from _below(entry, (*above, real)) if entry.is_dir() else [entry]


def _each_once(files: Iterable[Path]) -> list[Path]:
    """A link such as `latest` would give its rows twice. The file's own path is kept, as it may name partitions."""
    once: dict[Path, Path] = {}
    for file in sorted(files, key=lambda file: (sum(each.is_symlink() for each in (file, *file.parents)), file)):
        once.setdefault(file.resolve(), file)
    return sorted(once.values())
