"""Check at import that the DOLFINx in this Python is one that we can use."""

import os
import re
import warnings

import numpy as np

# The major and minor version of DOLFINx that the package is tested with.
_TESTED_VERSION = [0, 11]
# For each launcher, the environment variable in which it tells a process the number of ranks.
_SIZE_VARIABLES = {"Open MPI": "OMPI_COMM_WORLD_SIZE", "MPICH": "PMI_SIZE"}


def check_dolfinx() -> None:
    """Raise an `ImportError` of one sentence, with the cure, unless the stack is usable."""
    try:
        from mpi4py import MPI  # It loads libmpi, which DOLFINx needs.

        import dolfinx
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"vardisc_dolfinx needs DOLFINx 0.11, which did not import ({error}): install "
            "fenics-dolfinx with conda, or on Linux x86-64 install this package's [binary] extra."
        ) from None
    version = [int(n) for n in re.findall(r"\d+", dolfinx.__version__)[:2]]
    if version < _TESTED_VERSION:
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
    if version > _TESTED_VERSION:
        warnings.warn(
            f"vardisc_dolfinx is tested with DOLFINx 0.11 and uses private parts of it, but found "
            f"{dolfinx.__version__}: if anything fails, install 0.11.",
            RuntimeWarning,
            stacklevel=3,
        )
    _check_launcher(MPI.COMM_WORLD.size, MPI.get_vendor()[0])


def _check_launcher(ranks: int, vendor: str) -> None:
    """Warn if this process was started by the `mpirun` of another MPI than mpi4py's `vendor`.

    Such a launcher starts separate jobs of one rank, and each of them solves the whole problem.
    """
    for launcher, variable in _SIZE_VARIABLES.items():
        started = os.environ.get(variable, "1")
        if ranks == 1 and started != "1":
            warnings.warn(
                f"An mpirun of {launcher} started {started} separate one-rank jobs, because it "
                f"is foreign to the {vendor} that mpi4py loads: use the mpirun of that library "
                "(with the [binary] extra, the one beside `python`).",
                RuntimeWarning,
                stacklevel=4,
            )
