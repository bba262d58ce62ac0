import gc

from mpi4py import MPI

import dolfinx.jit
import pytest

pytest.register_assert_rewrite("helpers")
# Compiling its hundreds of forms is most of the suite's time.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")


@pytest.fixture(autouse=True)
def collect_together():
    """PETSc's destructors are collective, so all ranks must run them between the same tests."""
    yield
    gc.collect()
    MPI.COMM_WORLD.Barrier()


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)
