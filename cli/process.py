"""Settings of the whole process, which the command may change and the library may not."""

import atexit
import ctypes
import gc
import sys

# glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD
_ALLOCATOR = {-1: 256 * 2**20, -2: 64 * 2**20, -3: 32 * 2**20}


def tune() -> None:
    # Imports make 300,000 objects and hardly any garbage; searching them, now and at exit, costs 0.4 s.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    # glibc would return a block's arrays to the system and fetch them again for the next: a third of a kernel's time.
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, size in _ALLOCATOR.items():
            set_option(option, size)
