"""Ask the system how much memory there is, and give freed memory back to it."""

import ctypes
import os
import resource
import sys

# The GNU C library keeps freed blocks of up to 32 MB for later use, and larger ones never take
# their place. So the temporary arrays of an assembly would stay beside the factors for good.
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
# With shorter vectors there is little to give back, and taking it again would cost time.
_LONG = 100_000


def release_freed_memory(entries: int) -> None:
    """Do so if the C library can, and if that pays for vectors with so many `entries`."""
    if _trim is not None and entries >= _LONG:
        _trim(0)


def available_bytes() -> int:
    """Return the machine's memory, or the limit of this process's address space if that is less."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return physical if limit == resource.RLIM_INFINITY else min(physical, limit)
