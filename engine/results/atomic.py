"""Writing files so that a failure leaves the earlier ones intact."""

import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dr_engine.conventions.errors import ResourceError
from dr_engine.conventions.private_folders import PrivateFolder


def check_writable(file: Path) -> None:
    """Find out now, not after the long work, whether the file can be written."""
    with explained(file):
        if file.is_dir():
            raise ResourceError(f"Cannot write {file}: it is a folder. Give a file name.")
        if file.exists() and not os.access(file, os.W_OK):
            raise ResourceError(f"Cannot write {file}: it is read-only. Choose another path.")
        if not _is_stream(file):
            _folder_beside(file).remove()
    if sys.platform == "win32" and file.is_file():
        try:
            file.open("r+b").close()
            file.replace(file)
        except PermissionError:
            raise ResourceError(
                f"Cannot write {file}: another program, such as Excel, has it open. Close it, or choose another path."
            ) from None


@contextmanager
def drafts_of(files: Iterable[Path]) -> Iterator[dict[Path, Path]]:
    """Give each file a private draft to write to. All are moved into place if the body succeeds, and none otherwise."""
    drafts, modes = {file: file for file in files}, {}
    with ExitStack() as stack:
        for file in [each for each in drafts if not _is_stream(each)]:
            with explained(file):
                folder = _folder_beside(file)
                stack.callback(folder.remove)
                drafts[file], modes[file] = folder.path / "draft", folder.usual_mode
                drafts[file].touch(0o600)
        yield drafts
        for file, mode in modes.items():
            with explained(file), drafts[file].open("r+b") as stream:
                os.fsync(stream.fileno())
                if file.exists():
                    shutil.copymode(file, drafts[file])
                else:
                    with suppress(OSError):  # some shared drives have no permissions to set
                        drafts[file].chmod(mode)
        if diverted := [message for file in modes if (message := _move(drafts[file], file))]:
            raise ResourceError(" ".join(diverted))


def write(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Each is given its file's draft."""
    with drafts_of(writers) as drafts:
        for file, write_to in writers.items():
            with explained(file):
                write_to(drafts[file])


def _move(draft: Path, file: Path) -> str:
    """If someone has opened the file during the run, the work is kept beside it. Returns what to say then."""
    with explained(file):
        try:
            draft.replace(file.resolve())
        except PermissionError:
            spare = file.with_stem(f"{file.stem}-{secrets.token_hex(3)}")
            draft.replace(file.resolve().with_name(spare.name))
            return (
                f"Cannot replace {file}, which may be open in another program. The new one is {spare.name}, beside it."
            )
    return ""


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


def _folder_beside(file: Path) -> PrivateFolder:
    return PrivateFolder(file.resolve().parent, ".dr-engine-", ".part", inherits_access=True)
