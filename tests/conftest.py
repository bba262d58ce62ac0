import gc

from mpi4py import MPI

import pytest

pytest.register_assert_rewrite("helpers")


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
