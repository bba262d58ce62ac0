"""Check at import that the DOLFINx in this Python is one that we can use."""

import re

import numpy as np


def check_dolfinx() -> None:
    """Raise an `ImportError` of one sentence, with the cure, unless the stack is usable."""
    try:
        from mpi4py import MPI  # noqa: F401  (loads libmpi, which DOLFINx needs)

        import dolfinx
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"vardisc_dolfinx needs DOLFINx 0.11, which did not import ({error}): install "
            "fenics-dolfinx with conda, or on Linux x86-64 install this package's [binary] extra."
        ) from None
    if [int(n) for n in re.findall(r"\d+", dolfinx.__version__)[:2]] < [0, 11]:
        raise ImportError(
            f"vardisc_dolfinx needs DOLFINx 0.11 but found {dolfinx.__version__}: upgrade it with "
            "conda, or install this package's [binary] extra in a new virtual environment."
        )
    if np.dtype(dolfinx.default_scalar_type) != np.float64:
        raise ImportError(
            "vardisc_dolfinx needs real double precision but this DOLFINx uses "
            f"{np.dtype(dolfinx.default_scalar_type)}: switch to a real build "
            "(conda: petsc=*=real*; Docker: source dolfinx-real-mode)."
        )
    try:
        import dolfinx.fem.petsc
    except (ImportError, RuntimeError, AssertionError):
        raise ImportError(
            "vardisc_dolfinx needs DOLFINx with petsc4py: install a build that has PETSc, from "
            "conda or through this package's [binary] extra."
        ) from None
