"""The term (capacity ∂y/∂t, v) of a problem in time."""

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..arrays import Array
from ..errors import InputError
from ..matrices import diagonal
from ..parallel import anywhere
from .assembly import Assembler
from .blocks import ALL, INTERIOR, Place, added
from .compiled import Compiled
from .rules import with_fixed_rules


class Capacity:
    """The matrix C, and its product with the initial state, by one rule.

    Attributes:
        form: The form of C.
        initial: The form of C times the initial state.
    """

    def __init__(self, capacities: list[Expr], starts: list[Expr], assembler: Assembler) -> None:
        """Each list has an entry for each block of the state."""
        self._assembler, self._layout = assembler, assembler.layout
        spaces, self._x = self._layout.spaces, self._layout.functions("state")

        def arguments(rows: int, number: int = 0) -> list[Expr]:
            return [Place(k, rows).argument(V, number) for k, V in enumerate(spaces)]

        measures = []
        for c, x, start, v in zip(capacities, self._x, starts, arguments(ALL), strict=True):
            dx = ufl.dx(x.function_space.mesh)
            whole = with_fixed_rules(expand_derivatives(ufl.inner(c * (x - start), v) * dx))
            measures.append(dx(metadata=whole.integrals()[0].metadata()))

        def compiled(trials: list[Expr], tests: list[Expr], name: str) -> Compiled:
            terms = zip(capacities, trials, tests, measures, strict=True)
            forms = [expand_derivatives(ufl.inner(c * y, v) * dx) for c, y, v, dx in terms]
            return assembler.compile(added(forms), name)

        self.form = compiled(arguments(ALL, 1), arguments(INTERIOR), "capacity")
        self.initial = compiled(starts, arguments(INTERIOR), "initial_state")
        self._products = (
            compiled(self._x, arguments(INTERIOR), "capacity"),
            compiled(arguments(ALL), self._x, "capacity"),
        )

    def matrix(self) -> PETSc.Mat:
        """C for the present data."""
        matrix, comm = self.form.matrix(), self._layout.comm
        entries = np.zeros(0) if matrix is None else diagonal(matrix)
        if anywhere(comm, (entries < 0).any()) or not anywhere(comm, entries.any()):
            raise InputError(
                "`capacity` is negative somewhere, or zero everywhere: make it positive."
            )
        return matrix

    def times(self, x: Array, transpose: bool = False) -> Array:
        """C x or Cᵀx, assembled without the matrix."""
        self._layout.put(self._assembler.on_rows(x, INTERIOR if transpose else ALL), self._x)
        return self._products[transpose].vector()
