"""The Newton step for a few amplitudes: one solve for each, and then a small dense system."""

import numpy as np

from ..arrays import Array
from ..errors import ConvergenceError
from ..parallel import total
from .iterate import Direction, Iterate
from .model import Derivative, Model

# CG would rarely take fewer solves than there are for this many amplitudes.
_FEW = 24


class Responses:
    """The states S r for the rows r of D = RᵀR, kept from step to step."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._known: list[tuple[Array, Array]] = []

    def serve(self, derivative: Derivative) -> bool:
        """Whether this is the cheaper way to a step."""
        return derivative.low_rank and len(derivative.rows) <= _FEW

    def _state(self, row: Array) -> Array:
        differing = [not np.array_equal(row, known) for known, _ in self._known]
        for k in np.flatnonzero(total(self._model.comm, differing) == 0):
            return self._known[k][1]
        self._known = [*self._known[-2 * _FEW :], (row.copy(), self._model.solve(row))]
        return self._known[-1][1]

    def direction(self, iterate: Iterate, derivative: Derivative) -> Direction:
        """With Y = S Rᵀ, the weights c = R δp solve (I + YᵀM Y) c = R (p(u) - p)."""
        model, rows, residual = self._model, derivative.rows, iterate.residual
        if not len(rows):
            return residual
        states = np.array([self._state(row) for row in rows])
        gram = total(model.comm, [states @ model.hessian(state) for state in states])
        values, vectors = np.linalg.eigh((gram + gram.T) / 2)
        if not model.convex and values[0] <= -1:
            raise ConvergenceError("The problem has negative curvature on the inactive set.")
        inverse = vectors / (1 + (np.maximum(values, 0) if model.convex else values)) @ vectors.T
        weights = inverse @ total(model.comm, rows @ residual.adjoint)
        change = weights @ states
        step = residual.adjoint - model.solve_adjoint(model.hessian(change))
        # The step is a small difference of large terms. The least change of it gives R δp = c.
        # It must stay zero at the boundary conditions.
        miss, free = weights - total(model.comm, rows @ step), rows * (residual.adjoint != 0)
        step += np.linalg.lstsq(total(model.comm, rows @ free.T), miss, rcond=1e-10)[0] @ free
        return Direction(residual.state - change, step, float(weights @ weights))
