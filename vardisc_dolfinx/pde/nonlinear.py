"""Nonlinear forms: solve the state equation, and expand the problem around its solution."""

import numpy as np

from ..arrays import Array
from ..errors import InputError, VardiscError
from ..parallel import dot
from .hessian import Hessian, convexified
from .stationary import Stationary


class Relinearized(Stationary):
    """The quadratic model at a state that moves; the `NonlinearModel` of SQP."""

    def update(self, guess: Array) -> None:
        """As for linear forms, with a hint that the guess may be at fault."""
        try:
            super().update(guess)
        except InputError as error:
            raise InputError(
                f"{error} The values in `y` are the first guess: they may be the cause."
            ) from None

    def update_hessian(self, adjoint: Array | None = None, shift: float = 0.0) -> None:
        """M = J_yy - pᵀF_yy at `offset`, moved towards convexity by a `shift` from 0 to 1."""
        self._release("hessian")
        matrix = None
        if adjoint is not None:
            self.forms.put(self.offset, adjoint)
            matrix = convexified(self.forms.curvature.matrix(), shift)
        self.hessian = Hessian(matrix, self.assembler, convex=False)
        self._valid.add("hessian")

    def solve_state(self, load: Array, guess: Array) -> Array | None:
        """The change from `offset` that solves the state equation; `None` if Newton fails.

        The factors are renewed only when they stop giving fast progress. Steps are damped until
        the next correction shrinks, a test that does not depend on units.
        """
        try:
            state, fresh = guess, False
            step, size = self._correction(state, load)
            for _ in range(60):
                scale = self._norm(state + self.offset)
                if size <= 1e-13 * scale:
                    return state + step
                for t in (0.5**k for k in range(24 if fresh else 1)):
                    following, new_size = self._correction(state + t * step, load)
                    if progress := new_size <= (1 - t / 2) * size:
                        state, step, fresh = state + t * step, following, False
                        break
                if not progress and size <= 1e-9 * scale:
                    return state  # It has reached rounding.
                if not progress and fresh:
                    return None
                if progress and new_size <= 0.1 * size:
                    size = new_size
                    continue
                self.forms.put(state + self.offset)
                self.update_operator()
                (step, size), fresh = self._correction(state, load), True
        except VardiscError:  # The operator is singular, or not finite.
            pass
        return None

    def _norm(self, x: Array) -> float:
        return float(np.sqrt(dot(self.comm, x, x)))

    def _correction(self, state: Array, load: Array) -> tuple[Array, float]:
        """The step with the present factors, and its size: infinite where `F` is not finite."""
        self.forms.put(state + self.offset)
        try:
            with np.errstate(all="ignore"):
                step = self.solve(load - self.forms.residual.vector())
                return step, self._norm(step)
        except VardiscError:
            return self.zeros(), np.inf

    def move(self, change: Array) -> None:
        """Expand around `offset + change` instead."""
        self.offset = self.offset + change
        self.expand()
