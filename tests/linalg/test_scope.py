"""A scope frees what it owns exactly once, also after an error."""

import pytest
from petsc4py import PETSc

from vardisc_dolfinx.linalg.scope import Scope

pytestmark = pytest.mark.serial


def test_objects_end_with_the_block_unless_they_are_released():
    first, second, kept = (PETSc.Vec().createSeq(1) for _ in range(3))
    with pytest.raises(KeyError), Scope(first, None) as scope:
        assert scope.own(second) is second
        raise KeyError
    assert not first.handle and not second.handle
    with Scope(kept) as scope:
        owner = scope.release()
    assert kept.handle
    owner.destroy()
    assert not kept.handle
