"""A linear state equation with a quadratic cost, as matrices and vectors."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..forms.assembly import Assembler
from ..linalg.operator import TermSizes
from ..linalg.state_operator import StateOperator
from ..optimize.precondition.hierarchy import Hierarchy
from .hessian import Hessian


@dataclass
class SolveCounter:
    """The number of state and adjoint solves so far."""

    solves: int = 0


class LinearQuadratic:
    """min ½ yᵀM y + gᵀy with K y = B u + f; the optimizer's `Model`. A subclass sets the data.

    Attributes:
        solver: K.
        hessian: M.
        source: f.
        slope: g.
        offset: What the user's state has on top of y.
    """

    solver: StateOperator
    hessian: Hessian
    source: Array
    slope: Array
    offset: Array

    def __init__(self, assembler: Assembler, counter: SolveCounter) -> None:
        self.assembler, self.counter = assembler, counter
        self.layout, self.comm = assembler.layout, assembler.comm

    @property
    def convex(self) -> bool:
        """Whether M is known to be positive semidefinite."""
        return self.hessian.convex

    @property
    def solves(self) -> int:
        """The number of solves so far."""
        return self.counter.solves

    def hierarchy(self, diagonal: Array | None = None) -> Hierarchy:
        """New coarse levels, for M plus a diagonal."""
        return Hierarchy(self.solver, self.hessian.assembled, diagonal)

    def zeros(self) -> Array:
        """A new state or adjoint."""
        return np.zeros(self.layout.owned_size)

    def solve(self, load: Array) -> Array:
        """K⁻¹ load."""
        self.counter.solves += 1
        return self.solver.solve(load)

    def solve_adjoint(self, load: Array) -> Array:
        """K⁻ᵀ load."""
        self.counter.solves += 1
        return self.solver.solve(load, transpose=True)

    def state_residual(self, state: Array, load: Array) -> Array:
        """load + f - K y."""
        return load + self.source - self.solver.apply(state)

    def adjoint_residual(self, adjoint: Array, state: Array) -> Array:
        """M y + g - Kᵀp."""
        return self.hessian(state) + self.slope - self.solver.apply(adjoint, transpose=True)

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """The sizes of the terms in both equations, for vectors of at most these entries."""
        scaling = self.solver.scaling
        y = scaling.magnitudes(state + np.abs(self.offset))
        p = scaling.magnitudes(adjoint, adjoint=True)
        return TermSizes(
            self.layout.spread(y) * self.assembler.free,
            self.layout.spread(p) * self.assembler.free,
            scaling.sizes(y) + np.abs(self.source),
            scaling.sizes(p, transpose=True) + self.hessian.sizes(y) + np.abs(self.slope),
        )

    def l2_norm_squared(self, x: Array) -> float:
        """‖x‖² in L²."""
        return self.assembler.l2_norm_squared(x)
