"""A solver may give way while only some ranks have collected its problem."""

import gc

import pytest
from helpers import MUMPS, WORLD, reaction, unit_mesh
from petsc4py import PETSc

from vardisc_dolfinx.linalg import pool
from vardisc_dolfinx.parallel import lasting_comm


@pytest.mark.short
@pytest.mark.skipif(WORLD.size < 2, reason="needs several ranks")
def test_an_eviction_that_frees_a_matrix_on_one_rank_alone_does_no_harm(monkeypatch):
    """If PETSc freed its communicator with it, the next solve would hang."""
    comm = WORLD.Split(0, -WORLD.rank)  # In this order, the ranks have no other PETSc objects.
    case, lasting = reaction(unit_mesh(2, 4, comm)), lasting_comm(comm)
    gc.disable()
    try:
        expected = case.problem(petsc_options=MUMPS).solve().objective
        if comm.rank == 0:
            gc.collect()
        with monkeypatch.context() as patch:
            patch.setattr(pool, "MAX_EXTERNAL", 1)
            patch.setattr(pool, "_LEAST", 1)
            slot = pool.Slot(pool.pool_for(lasting, native=False))
            slot.create(lasting)
            slot.destroy()
    finally:
        gc.enable()
    gc.collect()
    PETSc.garbage_cleanup(lasting)
    assert case.problem(petsc_options=MUMPS).solve().objective == pytest.approx(expected, rel=1e-12)
