"""The term (capacity ∂y/∂t, v) of a problem in time."""

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ..arrays import Array
from ..errors import InputError
from ..matrices import diagonal
from ..parallel import anywhere
from ..spatial.layout import new_function
from .assembly import Assembler, Compiled
from .rules import with_fixed_rules


class Capacity:
    """The matrix C, and its product with the initial state, by one rule.

    Attributes:
        form: The form of C.
        initial: The form of C times the initial state.
    """

    def __init__(
        self, capacity: ufl.core.expr.Expr, start: ufl.core.expr.Expr, assembler: Assembler
    ) -> None:
        V, self._layout = assembler.layout.V, assembler.layout
        self._x, v = new_function(V), ufl.TestFunction(V)
        whole = ufl.inner(capacity * (self._x - start), v) * ufl.dx(V.mesh)
        rule = with_fixed_rules(expand_derivatives(whole)).integrals()[0].metadata()

        def compiled(trial: ufl.core.expr.Expr, test: ufl.core.expr.Expr, name: str) -> Compiled:
            form = ufl.inner(capacity * trial, test) * ufl.dx(V.mesh, metadata=rule)
            return assembler.compile(expand_derivatives(form), name)

        self.form = compiled(ufl.TrialFunction(V), v, "capacity")
        self.initial = compiled(start, v, "initial_state")
        forwards = compiled(self._x, v, "capacity")
        self._products = (
            forwards,
            compiled(v, self._x, "capacity") if capacity.ufl_shape else forwards,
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
        self._x.x.array[:] = self._layout.to_local(x)
        return self._products[transpose].vector()
