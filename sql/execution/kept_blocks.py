"""Prepared blocks, kept between the passes of a fit so that each is queried and laid out once."""

import pickle
import tempfile
import weakref
from pathlib import Path
from threading import Lock
from typing import IO, Any


class KeptBlocks:
    """In memory or, given a `folder`, in a scratch file that has no name and goes when this does."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._lock = folder, Lock()
        self._in_memory: dict[int, Any] = {}
        self._file: IO[bytes] | None = None
        self._places: dict[int, tuple[int, list[int]]] = {}  # the offset, and the size of each part

    def __contains__(self, key: int) -> bool:
        return key in self._in_memory or key in self._places

    def put(self, key: int, block: Any, *, in_memory: bool) -> None:
        if in_memory:
            self._in_memory[key] = block
        elif self._folder:
            arrays: list[pickle.PickleBuffer] = []
            outline = pickle.dumps(block, protocol=5, buffer_callback=arrays.append)
            with self._lock:
                file = self._opened()
                offset = file.seek(0, 2)
                self._places[key] = offset, [file.write(outline), *(file.write(array.raw()) for array in arrays)]

    def get(self, key: int) -> Any:
        if key in self._in_memory:
            return self._in_memory[key]
        offset, sizes = self._places[key]
        with self._lock:
            file = self._opened()
            file.seek(offset)
            outline, *arrays = [file.read(size) for size in sizes]
        return pickle.loads(outline, buffers=arrays)

    def _opened(self) -> IO[bytes]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file
