"""Room for UFL and FFCx, which walk a sum of n terms by a recursion of depth n or more."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import InputError

# Enough for an inner product of the most amplitudes that are allowed.
_DEPTH = 12_000


@contextmanager
def long_sums() -> Iterator[None]:
    """Raise Python's recursion limit in the block, and explain a form that is still too deep."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _DEPTH))
    try:
        yield
    except RecursionError:
        raise InputError(
            "`F`, `J` or a constraint is nested too deeply for UFL, as a sum of several hundred "
            "terms is: write such a sum as `inner(u, ufl.as_vector(terms))`."
        ) from None
    finally:
        sys.setrecursionlimit(limit)
