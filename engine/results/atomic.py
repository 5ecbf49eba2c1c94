"""Writing files so that a failure leaves the earlier ones intact."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dr_engine.sql.errors import ResourceError

Writer = Callable[[Path], object]


def check_writable(file: Path) -> None:
    """Find out now, not after the long work, whether the file can be written."""
    if file.is_dir():
        raise ResourceError(f"Cannot write {file}: it is a folder. Give a file name.")
    if file.exists() and not os.access(file, os.W_OK):
        raise ResourceError(f"Cannot write {file}: it is read-only. Choose another path.")
    if not _is_stream(file):
        probe = _beside(file)
        with _explained(file):
            probe.touch()
            probe.unlink()


@contextmanager
def staged(writers: dict[Path, Writer]) -> Iterator[None]:
    """Write every file under another name, run the body, and only then move them all into place."""
    drafts = {file: _beside(file) for file in writers if not _is_stream(file)}
    try:
        for file, write in writers.items():
            with _explained(file):
                write(drafts.get(file, file))
                if file in drafts:
                    with drafts[file].open("r+b") as stream:
                        os.fsync(stream.fileno())
                    if file.exists():
                        shutil.copymode(file, drafts[file])
        yield
        for file, draft in drafts.items():
            with _explained(file):
                draft.replace(file.resolve())
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _is_stream(file: Path) -> bool:
    """A device or pipe, such as /dev/stdout, is written to and never replaced."""
    return file.exists() and not file.is_file()


def _beside(file: Path) -> Path:
    return file.resolve().with_name(f".dr-engine-{secrets.token_hex(6)}.part")


@contextmanager
def _explained(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as fault:
        raise ResourceError(
            f"Cannot write {file}: {fault.strerror or fault}. Check that its folder exists, is writable and "
            "has free space. Any earlier file is intact."
        ) from None
