"""The Newton step for a few amplitudes: one solve for each, and then a small dense system."""

import numpy as np

from ..arrays import Array
from ..controls.derivative import Derivative
from ..errors import ConvergenceError
from ..parallel import total
from .iterate import Direction, Iterate
from .model import Model

# CG would rarely take fewer solves than there are for this many inactive amplitudes.
_MAX_AMPLITUDES = 24


class DenseStep:
    """Solves the Newton system where D = RᵀR. It keeps the state S r of each row r of R."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._rows_and_states: list[tuple[Array, Array]] = []

    def applies(self, derivative: Derivative) -> bool:
        """Return whether this is the cheaper way to a step."""
        return derivative.low_rank and len(derivative.rows) <= _MAX_AMPLITUDES

    def direction(self, iterate: Iterate, derivative: Derivative) -> Direction:
        """Return the Newton direction.

        With Y = S Rᵀ, the weights c = R δp solve (I + YᵀM Y) c = R (p(u) - p). Then
        δp = p(u) - p - SᵀM Y c.
        """
        model, rows, residual = self._model, derivative.rows, iterate.residual
        if not len(rows):
            return residual
        states = np.array([self._state_of(row) for row in rows])
        weights = self._inverse(states) @ total(model.comm, rows @ residual.adjoint)
        change = weights @ states
        step = residual.adjoint - model.solve_adjoint(model.hessian(change))
        # The step is a small difference of large terms. The least change of it gives R δp = c.
        # It must stay zero at the Dirichlet entries.
        miss = weights - total(model.comm, rows @ step)
        free_rows = rows * (residual.adjoint != 0)
        gram = total(model.comm, rows @ free_rows.T)
        step += np.linalg.lstsq(gram, miss, rcond=1e-10)[0] @ free_rows
        return Direction(residual.state - change, step, float(weights @ weights))

    def _state_of(self, row: Array) -> Array:
        """Return S r. It costs a solve only if this row has not been seen lately."""
        differs = [not np.array_equal(row, known) for known, _ in self._rows_and_states]
        equal_on_all_ranks = np.flatnonzero(total(self._model.comm, differs) == 0)
        if len(equal_on_all_ranks):
            return self._rows_and_states[equal_on_all_ranks[0]][1]
        state = self._model.solve(row)
        latest = self._rows_and_states[-2 * _MAX_AMPLITUDES :]
        self._rows_and_states = [*latest, (row.copy(), state)]
        return state

    def _inverse(self, states: Array) -> Array:
        """Return (I + YᵀM Y)⁻¹, where `states` are the columns of Y."""
        model = self._model
        gram = total(model.comm, [states @ model.hessian(state) for state in states])
        eigenvalues, eigenvectors = np.linalg.eigh((gram + gram.T) / 2)
        if model.convex:
            eigenvalues = np.maximum(eigenvalues, 0)  # A negative one is rounding.
        elif eigenvalues[0] <= -1:
            raise ConvergenceError("The problem has negative curvature on the inactive set.")
        return eigenvectors / (1 + eigenvalues) @ eigenvectors.T
