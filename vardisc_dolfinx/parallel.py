"""Reductions and errors that all ranks agree on. A function with a `comm` is collective."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import SupportsFloat

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from .arrays import Array

# The duplicates that `lasting_comm` has made. They are never freed.
_lasting: list[MPI.Comm] = []
# An object on each. PETSc frees its own duplicate with the last object, which the ranks may lose at
# different times if it is shared. Some would then wait for the others to make a new duplicate.
_anchors: list[PETSc.Vec] = []


def lasting_comm(comm: MPI.Comm) -> MPI.Comm:
    """Return a duplicate of `comm` that outlives it, shared by all communicators with its ranks.

    petsc4py puts off destroying a parallel object until the next clean-up on the object's
    communicator. Every mesh has its own, so objects on it would leak once the mesh is gone.
    """
    for known in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    _anchors.append(PETSc.Vec().create(_lasting[-1]))
    return _lasting[-1]


def total(
    comm: MPI.Comm, local: npt.ArrayLike | Sequence[SupportsFloat], op: MPI.Op = MPI.SUM
) -> Array:
    """Return the sum over ranks of a number or an array, or its reduction by `op`."""
    result = np.array(local, dtype=np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def first_index(comm: MPI.Comm, count: int) -> int:
    """Return the global number of this rank's first entry, if each rank has `count` of them."""
    return int(MPI.Intracomm(comm).scan(count)) - count  # mpi4py has `scan` on this class only.


def dot(comm: MPI.Comm, a: Array, b: Array) -> float:
    """Return the Euclidean inner product of two distributed vectors."""
    return float(total(comm, np.vdot(a, b)))


def own_largest(values: Array | float) -> float:
    """Return the maximum norm of this rank's entries, or infinity if one of them is NaN."""
    array = np.asarray(values)
    size = max(float(array.max(initial=0.0)), -float(array.min(initial=0.0)))  # No copy is made.
    return math.inf if math.isnan(size) else size


def largest(comm: MPI.Comm, values: Array | float) -> float:
    """Return the maximum norm of a distributed vector, or infinity if it holds a NaN."""
    local = own_largest(values)
    return local if comm.size == 1 else float(total(comm, local, MPI.MAX))


def common_digest(comm: MPI.Comm, own: bytes) -> bytes:
    """Return a hash of some bytes from each rank, which is the same on all ranks."""
    digest = bytearray(hashlib.sha256(comm.rank.to_bytes(4) + own).digest())
    comm.Allreduce(MPI.IN_PLACE, [digest, MPI.BYTE], MPI.BXOR)
    return bytes(digest)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Return whether `condition` is true on at least one rank."""
    return bool(condition if comm.size == 1 else total(comm, bool(condition), MPI.MAX))


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Run a block that does not communicate, and raise any rank's exception on all ranks.

    If several ranks fail, the lowest one's exception is raised. The others get a copy of it, or a
    `RuntimeError` with its text if it cannot be pickled.
    """
    failure: BaseException | None = None
    try:
        yield
    except BaseException as error:
        failure = error
    no_rank = comm.size
    first_failed = int(total(comm, no_rank if failure is None else comm.rank, MPI.MIN))
    if first_failed == no_rank:
        return
    pickled = comm.bcast(_pickled(failure), root=first_failed)
    if failure is not None and comm.rank == first_failed:
        raise failure
    raise MPI.pickle.loads(pickled)


def _pickled(failure: BaseException | None) -> bytes:
    """Return the exception, or a stand-in for it, as bytes that other ranks can unpickle."""
    try:
        pickled = MPI.pickle.dumps(failure)
        MPI.pickle.loads(pickled)  # An exception with a constructor of its own may fail only here.
    except Exception:
        return MPI.pickle.dumps(RuntimeError(repr(failure)))
    return pickled
