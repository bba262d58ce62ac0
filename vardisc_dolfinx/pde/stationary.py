"""A stationary state equation with its cost, as matrices and vectors."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Array
from ..parallel import dot
from ..spatial.layout import multiply
from ..spatial.transfer import transferred
from .assembly import Assembler
from .forms import Forms
from .hessian import Hessian
from .hierarchy import Hierarchy
from .options import Options
from .solver import Solver


class Stationary:
    """min ½ yᵀM y + gᵀy with K y = B u + f; the optimizer's `Model`.

    Here y is the state minus its boundary values. Call `update` before each use.
    """

    def __init__(self, forms: Forms, assembler: Assembler, options: Options) -> None:
        self.comm, self.solves = assembler.comm, 0
        self._state, self._assembler, self._options = forms.state, assembler, options
        gradient = forms.derivative(forms.cost)
        self._residual = assembler.compile(forms.residual, "F")
        self._operator = assembler.compile(forms.derivative(forms.residual), "F")
        self._cost = assembler.compile(forms.cost, "J")
        self._gradient = assembler.compile(gradient, "J")
        self._curvature = assembler.compile(forms.derivative(gradient), "J")
        self._built: dict[str, Any] = {}

    def update(self) -> None:
        """Read the user's data anew. Factors stay if their operator has not changed."""
        self.solves = 0
        self._offset = self._assembler.boundary_values()
        self._put(self._offset)
        self._source, self._slope = -self._residual.vector(), self._gradient.vector()
        if self._curvature.stale() or "hessian" not in self._built:
            self._drop("hierarchy")
            self._drop("hessian")
            self._built["hessian"] = self.hessian = Hessian(
                self._curvature.matrix(), self._assembler
            )
        if self._operator.stale() or "solver" not in self._built:
            self._drop("hierarchy")
            self._drop("solver")
            self._drop("pattern")
            self._built["pattern"] = self.pattern = self._operator.matrix()
            self._built["solver"] = self.solver = Solver(
                self.pattern, self._assembler, self._options
            )

    @property
    def hierarchy(self) -> Hierarchy | None:
        """The coarse levels. Without curvature in the cost, CG needs none."""
        if "hierarchy" not in self._built and self.hessian.matrix is not None:
            tdim = self._state.function_space.mesh.topology.dim
            self._built["hierarchy"] = Hierarchy(self.solver, self.hessian.matrix, tdim)
        return self._built.get("hierarchy")

    def _drop(self, name: str) -> None:
        if name in self._built:
            self._built.pop(name).destroy()

    def _put(self, state: Array) -> None:
        self._state.x.array[:] = self._assembler.layout.to_local(state)

    def zeros(self) -> Array:
        """A new state or adjoint."""
        return np.zeros(self._assembler.layout.owned_size)

    def solve(self, load: Array) -> Array:
        """K⁻¹ load."""
        self.solves += 1
        return self.solver.solve(load)

    def solve_adjoint(self, load: Array) -> Array:
        """K⁻ᵀ load."""
        self.solves += 1
        return self.solver.solve(load, transpose=True)

    def state_defect(self, state: Array, load: Array) -> Array:
        """load + f - K y."""
        return load + self._source - self.solver.apply(state)

    def adjoint_defect(self, adjoint: Array, state: Array) -> Array:
        """M y + g - Kᵀp."""
        return self.hessian(state) + self._slope - self.solver.apply(adjoint, transpose=True)

    @cached_property
    def _mass(self) -> PETSc.Mat:
        V = self._state.function_space
        form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        return self._assembler.compile(form, "y").matrix()

    def l2_norm_squared(self, x: Array) -> float:
        """‖x‖² in L²."""
        return dot(self.comm, x, multiply(self._mass, x))

    def cost(self, state: Array) -> float:
        """The value of `J`."""
        self._put(state + self._offset)
        return self._cost.scalar()

    def adjoint_like(self, function: fem.Function) -> Array:
        """The adjoint nearest to a Function on any mesh."""
        layout = self._assembler.layout
        adjoint = transferred(function, layout.V, "initial")[: layout.owned_size].copy()
        adjoint[self._assembler.fixed] = 0.0
        return adjoint

    def functions(self, state: Array, adjoint: Array) -> tuple[fem.Function, fem.Function]:
        """New Functions for the state, with its boundary values, and the adjoint."""
        layout = self._assembler.layout
        return layout.function(state + self._offset, "state"), layout.function(adjoint, "adjoint")
