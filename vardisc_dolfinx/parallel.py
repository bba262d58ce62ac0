"""Reductions and errors that all ranks agree on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from .arrays import Array, Mask

_lasting: list[MPI.Comm] = []


def lasting_comm(comm: MPI.Comm) -> MPI.Comm:
    """A duplicate of `comm` that outlives it, shared by all communicators with its ranks.

    petsc4py puts off destroying a parallel object until the next clean-up on the object's
    communicator. Every mesh has its own, so objects on it would leak once the mesh is gone.
    """
    for known in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


def total(comm: MPI.Comm, local: Any, op: MPI.Op = MPI.SUM) -> Array:
    """The sum over ranks of a number or an array, or its reduction by `op`."""
    result = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def first_index(comm: Any, count: int) -> int:
    """The global number of this rank's first entry, if each rank has `count` of them."""
    return int(comm.scan(count)) - count


def dot(comm: MPI.Comm, a: Array, b: Array) -> float:
    """The Euclidean inner product of two distributed vectors."""
    return float(total(comm, np.vdot(a, b)))


def largest(comm: MPI.Comm, values: Array | Mask) -> float:
    """The maximum norm of a distributed vector; infinite if it holds a NaN."""
    local = np.abs(values).max(initial=0.0)
    return float(total(comm, np.inf if np.isnan(local) else local, MPI.MAX))


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether `condition` holds on some rank."""
    return bool(total(comm, bool(condition), MPI.MAX))


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Run a block that does not communicate, and raise any rank's exception on all ranks."""
    failure: BaseException | None = None
    try:
        yield
    except BaseException as error:
        failure = error
    first = int(total(comm, comm.size if failure is None else comm.rank, MPI.MIN))
    if first == comm.size:
        return
    try:
        packed = MPI.pickle.dumps(failure)
        MPI.pickle.loads(packed)
    except Exception:
        packed = MPI.pickle.dumps(RuntimeError(repr(failure)))
    packed = comm.bcast(packed, root=first)
    raise failure if failure is not None and comm.rank == first else MPI.pickle.loads(packed)
