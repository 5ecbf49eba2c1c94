"""Compressed files and zip archives, unpacked into scratch."""

import bz2
import gzip
import lzma
import re
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from dr_engine.conventions.errors import DataError, listing
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.sources.files.formats import COMPRESSIONS, EXTENSIONS, HEAD_BYTES, format_of, format_of_head
from dr_engine.sql.sources.files.scratch import new_folder

_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "bzip2": bz2.BZ2Decompressor,
    "xz": lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ),
}
_OPENERS: dict[str, Callable[[Path], Any]] = {
    "gzip": gzip.open,
    "zstd": lambda file: pa.input_stream(str(file), compression="zstd"),
}
_MOST_LAYERS = 4
_BLOCK = 2**20
_WORKSPACES = (".rda", ".rdata")
_OF_A_LOG = re.compile(r"(^|/)(_delta_log/|\.hoodie/|metadata/.*\.metadata\.json)")
_CATALOGUE = ".sas7bcat"


def unpacked(executor: DuckDBExecutor, file: Path, member: str | None, flag: str, layers: int = 0) -> list[Path]:
    """The files to read in place of this one. The option `flag` gives the `member` of a zip archive."""
    kind = format_of(file)
    if kind != "zip" and (kind not in COMPRESSIONS or is_gzipped_text(file)):
        return [file]
    if layers == _MOST_LAYERS:
        raise DataError(f"{file.name} is packed more than {_MOST_LAYERS} times over. Unpack it first.")
    executor.journal.progress(f"Unpack {file.name}")
    inside = _members(executor, file, member, flag) if kind == "zip" else [_decompressed(executor, file, kind)]
    return [each for one in inside for each in unpacked(executor, one, None, flag, layers + 1)]


def is_gzipped_text(file: Path) -> bool:
    """DuckDB reads this in place."""
    if format_of(file) != "gzip":
        return False
    with intact(file), gzip.open(file) as stream:
        return format_of_head(stream.read(HEAD_BYTES), inner_name(file.name)) == "text"


def inner_name(name: str) -> str:
    """A file's name without the extension of its compression."""
    return Path(name).stem if Path(name).suffix.lower() in (*COMPRESSIONS.values(), ".zstd") else name


@contextmanager
def intact(file: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, UnicodeDecodeError) as fault:
        if getattr(fault, "errno", None) not in (None, 22):  # the machine's fault, such as a full disk
            raise
        raise DataError(f"{file.name} is truncated or damaged ({fault}). Copy it again.") from None


def _copy(stream: IO[bytes], target: Path) -> Path:
    with stream, target.open("wb") as copy:
        shutil.copyfileobj(stream, copy, _BLOCK)
    return target


def _every_stream(source: IO[bytes], new_decompressor: Callable[[], Any]) -> Iterator[bytes]:
    """Python's own readers take padding, or a damaged later stream, for the end of the file."""
    pending = source.read(_BLOCK)
    while pending:
        if pending := pending.lstrip(b"\0"):
            stream = new_decompressor()
            yield stream.decompress(pending, _BLOCK)
            while not stream.eof:
                pending = source.read(_BLOCK) if stream.needs_input else b""
                if stream.needs_input and not pending:
                    raise EOFError("it ends within a stream")
                yield stream.decompress(pending, _BLOCK)
            pending = stream.unused_data
        pending = pending or source.read(_BLOCK)


def _decompressed(executor: DuckDBExecutor, file: Path, kind: str) -> Path:
    copy = new_folder(executor) / inner_name(file.name)
    with intact(file):
        if kind in _OPENERS:
            _copy(_OPENERS[kind](file), copy)
        else:
            with file.open("rb") as source, copy.open("wb") as target:
                target.writelines(_every_stream(source, _DECOMPRESSORS[kind]))
    for name in {f"formats{_CATALOGUE}", copy.stem + _CATALOGUE}:
        if file.with_name(name).is_file():
            shutil.copyfile(file.with_name(name), copy.with_name(name))
    return copy


def names_a_frame(file: Path, member: str | None) -> bool:
    """Whether this is no file in the zip archive, but may be a data frame in its one R workspace."""
    with intact(file), zipfile.ZipFile(file) as archive:
        paths = _paths(archive)
    return bool(member and not _named(paths, member) and len(_workspaces(paths)) == 1)


def _paths(archive: zipfile.ZipFile) -> dict[str, PurePosixPath]:
    paths = {each.filename: PurePosixPath(each.filename) for each in archive.infolist() if not each.is_dir()}
    return {name: path for name, path in paths.items() if path.name[:1] not in "." and "__MACOSX" not in name}


def _named(paths: dict[str, PurePosixPath], member: str) -> list[str]:
    exact = [name for name, path in paths.items() if member in (name, path.name, path.stem)]
    return exact if len(exact) == 1 else sorted(name for name in paths if fnmatchcase(name, member))


def _workspaces(paths: dict[str, PurePosixPath]) -> list[str]:
    return [name for name, path in paths.items() if path.suffix.lower() in _WORKSPACES]


def _members(executor: DuckDBExecutor, file: Path, member: str | None, flag: str) -> list[Path]:
    with intact(file), zipfile.ZipFile(file) as archive:
        paths, has_a_log = _paths(archive), any(map(_OF_A_LOG.search, archive.namelist()))
        chosen = _chosen(file, paths, member, flag) if member or not has_a_log else []
        if has_a_log and not (chosen and all(PurePosixPath(name).suffix != ".parquet" for name in chosen)):
            raise DataError(
                f"{file.name} holds a table with a log, whose files may have deleted rows. Unpack it first."
            )
        if len(paths) > 1 and not member:
            executor.journal.note(f"Of the files in {file.name}, {chosen[0]} is read.")
        copies = []
        for name in chosen:
            # Only the last part of a member's path is used, so that none can land outside the scratch folder.
            folder, parent = new_folder(executor), paths[name].parent
            beside = [each for each, path in paths.items() if path.suffix == _CATALOGUE and path.parent == parent]
            try:
                for each in (name, *beside):
                    _copy(archive.open(each), folder / paths[each].name)
            except RuntimeError:
                raise DataError(
                    f"{file.name} is encrypted, or packed by a method that Python lacks. Unpack it first."
                ) from None
            copies.append(folder / paths[name].name)
    return copies


def _chosen(file: Path, paths: dict[str, PurePosixPath], member: str | None, flag: str) -> list[str]:
    if member:
        chosen = _named(paths, member) or (_workspaces(paths) if len(_workspaces(paths)) == 1 else [])
    else:
        data = [name for name in paths if Path(inner_name(name)).suffix.lower() in EXTENSIONS]
        data = [name for name in data if not paths[name].name.lower().startswith(("readme", "licen"))] or list(paths)
        chosen = data if len(data) == 1 else []
    if not chosen:
        problem = f"has no one file called {member!r}" if member else "needs one table"
        raise DataError(
            f'{file.name} {problem}. Name it with {flag}, or give a pattern such as "*.csv" for the parts of one '
            f"table. Its files are: {listing(paths) or 'none'}."
        )
    return chosen
