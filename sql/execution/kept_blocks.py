"""Prepared blocks, kept between the passes of a fit so that each is queried and laid out once."""

import pickle
import tempfile
import weakref
from pathlib import Path
from threading import Lock
from typing import IO, Any

_MEMORY_BYTES = 128 * 2**20
_LEAST_SHARE = 0.1  # to keep fewer of the blocks in memory saves no time, and adds to the peak of the largest runs


class KeptBlocks:
    """As many of `count` blocks as fit stay in memory. Given a `folder`, the rest go in a nameless scratch file.

    A block is kept as a copy of its arrays' bytes. So the budget counts what is really held, which is far more than
    was read if sparse rows were laid out densely, and no array keeps alive a larger one that it was cut from.
    """

    def __init__(self, count: int, folder: Path | None) -> None:
        self._count, self._folder, self._lock = count, folder, Lock()
        self._in_memory: dict[int, list[bytes]] = {}
        self._held = 0
        self._file: IO[bytes] | None = None
        self._places: dict[int, tuple[int, list[int]]] = {}  # the offset, and the size of each part

    def __contains__(self, key: int) -> bool:
        return key in self._in_memory or key in self._places

    def put(self, key: int, block: Any) -> None:
        arrays: list[pickle.PickleBuffer] = []
        outline = pickle.dumps(block, protocol=5, buffer_callback=arrays.append)
        parts = [memoryview(outline), *(array.raw() for array in arrays)]
        size = sum(part.nbytes for part in parts)
        with self._lock:
            if max(self._held + size, _LEAST_SHARE * self._count * size) <= _MEMORY_BYTES:
                self._in_memory[key] = [bytes(part) for part in parts]
                self._held += size
            elif self._folder:
                file = self._opened()
                self._places[key] = file.seek(0, 2), [file.write(part) for part in parts]

    def get(self, key: int) -> Any:
        outline, *arrays = self._in_memory.get(key) or self._from_file(key)
        return pickle.loads(outline, buffers=arrays)

    def _from_file(self, key: int) -> list[bytes]:
        offset, sizes = self._places[key]
        with self._lock:
            file = self._opened()
            file.seek(offset)
            return [file.read(size) for size in sizes]

    def _opened(self) -> IO[bytes]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file
