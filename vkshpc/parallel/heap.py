"""glibc's heap, set up for a process that keeps making and dropping large arrays."""

import ctypes
import mmap
import os
from functools import cache

import numpy as np

from .memory import process_memory

TRIM_THRESHOLD, MOST_MAPPINGS = -1, -4
# This much of the heap may have huge pages. Only what is used takes memory.
HUGE_BYTES = 2**30


@cache
def keep_freed_memory() -> None:
    """glibc gives large arrays back to the system, and the page faults of the next cost as much as the arithmetic."""
    if "MALLOC_MMAP_MAX_" in os.environ or not hasattr(libc := ctypes.CDLL(None), "gnu_get_libc_version"):
        return
    libc.mallopt(MOST_MAPPINGS, 0)
    libc.mallopt(TRIM_THRESHOLD, 2**31 - 1)
    libc.malloc.restype = ctypes.c_void_p
    if process_memory() == np.inf and hasattr(mmap, "MADV_HUGEPAGE") and (start := libc.malloc(HUGE_BYTES)):
        libc.madvise(ctypes.c_void_p(start - start % mmap.PAGESIZE), ctypes.c_size_t(HUGE_BYTES), mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(start))
