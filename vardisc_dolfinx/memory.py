"""Give freed memory back to the system."""

import ctypes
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
