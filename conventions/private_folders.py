"""Folders for files that must not outlive their run, even if it is killed.

A run holds a lock on a file in its folder, which the system releases however the run ends. So a later run can tell a
dead run's folder from a live one's. Shared drives do not always pass locks on, so each machine clears only its own.
"""

import os
import secrets
import shutil
import socket
import sys
import weakref
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl


class PrivateFolder:
    """A new one in `parent`, named with a random part between `prefix` and `suffix`."""

    def __init__(self, parent: Path, prefix: str, suffix: str = "", *, inherits_access: bool = False) -> None:
        """On Windows a file keeps its folder's rights when it is moved out, so a folder of drafts `inherits_access`."""
        _remove_abandoned(parent, f"{prefix}*{suffix}")
        self.path = parent.absolute() / f"{prefix}{secrets.token_hex(6)}{suffix}"
        held = ExitStack()
        # A signal can come before the owner is ready to clean up, so this also runs when the process ends.
        self._finalizer = weakref.finalize(self, _remove, self.path, held)
        self.path.mkdir(0o777 if inherits_access and sys.platform == "win32" else 0o700)
        lock = held.enter_context(_hold(self.path / _lock_name()))
        self.usual_mode = os.fstat(lock.fileno()).st_mode & 0o777  # the permissions that a new file gets here

    def remove(self) -> None:
        self._finalizer()


def _lock_name() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}.lock"


def _hold(lock: Path) -> BinaryIO:
    if sys.platform == "win32":  # where an open file cannot be renamed or removed
        return lock.open("xb")
    # It takes its name only once it is locked, and so never where the disk has no locks.
    unlocked = lock.with_suffix(".new")
    held = unlocked.open("xb")
    with suppress(OSError):
        fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
        unlocked.rename(lock)
    return held


def _remove_abandoned(parent: Path, pattern: str) -> None:
    with suppress(OSError):
        for folder in list(parent.glob(pattern)):
            with suppress(OSError):  # it is in use, or has no lock of this machine's
                if _is_abandoned(folder, folder / _lock_name()):
                    _remove(folder, ExitStack())


def _is_abandoned(folder: Path, lock: Path) -> bool:
    if folder.is_symlink():
        return False
    if sys.platform == "win32":
        lock.replace(lock)
        return True
    if folder.stat().st_uid != os.getuid():
        return False
    with lock.open("r+b") as stream:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    return True


def _remove(folder: Path, held: ExitStack) -> None:
    """The lock goes last. If this is cut short, or Windows keeps a file that is open, a later run will finish it."""
    with suppress(OSError), held:
        for entry in [each for each in folder.iterdir() if each.name != _lock_name()]:
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry, ignore_errors=True)
            else:
                with suppress(OSError):
                    entry.unlink()
    with suppress(OSError):
        if all(each.stem == Path(_lock_name()).stem for each in folder.iterdir()):
            shutil.rmtree(folder)
