"""Writing files so that a failure leaves the earlier ones intact."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dr_engine.conventions.errors import ResourceError


def check_writable(file: Path) -> None:
    """Find out now, not after the long work, whether the file can be written."""
    with explained(file):
        if file.is_dir():
            raise ResourceError(f"Cannot write {file}: it is a folder. Give a file name.")
        if file.exists() and not os.access(file, os.W_OK):
            raise ResourceError(f"Cannot write {file}: it is read-only. Choose another path.")
        if not _is_stream(file):
            probe = _beside(file)
            probe.touch()
            probe.unlink()


@contextmanager
def drafts_of(files: Iterable[Path]) -> Iterator[dict[Path, Path]]:
    """Give each file a draft to write to. All are moved into place if the body succeeds, and none otherwise."""
    drafts = {file: file if _is_stream(file) else _beside(file) for file in files}
    moves = {file: draft for file, draft in drafts.items() if draft != file}
    try:
        yield drafts
        for file, draft in moves.items():
            with explained(file), draft.open("r+b") as stream:
                os.fsync(stream.fileno())
                if file.exists():
                    shutil.copymode(file, draft)
        for file, draft in moves.items():
            with explained(file):
                draft.replace(file.resolve())
    finally:
        for draft in moves.values():
            draft.unlink(missing_ok=True)


@contextmanager
def explained(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as fault:
        raise ResourceError(
            f"Cannot write {file}: {fault.strerror or fault}. Check that its folder exists, is writable and "
            "has free space. Any earlier file is intact."
        ) from None


def _is_stream(file: Path) -> bool:
    """A device or pipe, such as /dev/stdout, is written to and never replaced."""
    return file.exists() and not file.is_file()


def _beside(file: Path) -> Path:
    return file.resolve().with_name(f".dr-engine-{secrets.token_hex(6)}.part")
