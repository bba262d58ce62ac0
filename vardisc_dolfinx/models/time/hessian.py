"""The second derivative of the Lagrangian by the states of all times."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...linalg.matrices import multiply, scaled, stacked, summed
from ..hessian import Hessian, convexified
from ..objective import Objective
from .stages import Stages


class TimeHessian:
    """M, with a matrix for each stage and for the final cost. Stages with equal data share theirs.

    A capacity that depends on the state adds mixed terms of states and rates.
    """

    def __init__(
        self,
        visits: Iterator[tuple[int, int, float]],
        objective: Objective,
        final: Objective | None,
        stages: Stages,
        shift: tuple[float, Array] | None = None,
    ) -> None:
        """Without a `shift` and its units, as `convexified` takes them, the cost must be convex."""
        self._time_grid, assembler = stages.time_grid, stages.equation.assembler
        self._layout, self.convex = assembler.layout, shift is None or shift[0] == 1

        def hessian(cost: Objective) -> Hessian:
            if shift is None:
                return cost.convex_hessian(stages.options)
            return Hessian(convexified(cost.hessian(), *shift), assembler, self.convex)

        self._each: list[Hessian] = []
        self._mixed: dict[tuple[int, int], PETSc.Mat] = {}
        for n, i, _ in visits:
            known = self._each and not objective.stale()
            self._each.append(self._each[-1] if known else hessian(objective))
            if shift is not None and not shift[0] and (mixed := stages.equation.mixed.matrix()):
                self._mixed[n, i] = mixed
        self._final = Hessian(None, assembler) if final is None else hessian(final)
        self.proved = all(each.proved for each in (*self._each, self._final))

    def __call__(self, state: Array) -> Array:
        scheme, weights = self._time_grid.scheme, self._time_grid.weights
        y = state.reshape(*weights.shape, self._layout.owned_size)
        result = np.empty_like(y)
        for (index, weight), hessian in zip(np.ndenumerate(weights), self._each, strict=True):
            result[index] = weight * hessian(y[index])
        result[-1] += np.outer(scheme.last, self._final(scheme.last @ y[-1]))
        for (n, i), mixed in self._mixed.items():
            before = scheme.last @ y[n - 1] if n else 0.0
            back = multiply(mixed, y[n, i], transpose=True)
            result[n, i] -= multiply(mixed, scheme.jumps(y[n], before)[i])
            result[n] -= np.outer(scheme.matrix[i], back)
            result[n - 1] += np.outer(scheme.first[i] * scheme.last, back) if n else 0.0
        return result.ravel()

    def assembled(self) -> PETSc.Mat | None:
        """M as a new matrix, for a preconditioner: without the mixed terms. `None` is zero."""
        scheme, weights, terms = self._time_grid.scheme, self._time_grid.weights.ravel(), []
        blocks = [hessian.matrix for hessian in self._each]
        if known := [block for block in blocks if block is not None]:
            whole, factors = stacked(blocks, known[0]), np.repeat(weights, self._layout.owned_size)
            terms.append(scaled(whole, factors, np.ones_like(factors)))
            whole.destroy()
        for i, j in np.ndindex(scheme.matrix.shape) if self._final.matrix is not None else ():
            blocks = [None] * len(weights)
            blocks[i - scheme.count] = self._final.matrix
            terms.append(stacked(blocks, self._final.matrix, j - i))
            terms[-1].scale(scheme.last[i] * scheme.last[j])
        return summed(terms)

    def sizes(self, state: Array) -> Array:
        """|M| y, with an axis for the intervals and the stages, if all have this one state."""
        magnitudes, weights = self._layout.field_maxima(state), self._time_grid.weights
        result = np.empty((*weights.shape, len(state)))
        for (index, weight), hessian in zip(np.ndenumerate(weights), self._each, strict=True):
            result[index] = weight * hessian.sizes(magnitudes)
        result[-1] += 2 * self._final.sizes(magnitudes)
        return result
