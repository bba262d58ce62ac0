"""The second derivative of the cost or of the Lagrangian by the states of all times."""

from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...linalg.block_matrices import block_diagonal
from ...linalg.budget import Budgeted
from ...linalg.matrices import multiply, new_reference, scaled, summed
from ...linalg.scope import Scope
from ...modeling.time_grid import TimeGrid
from ...spatial.layout import Layout
from ..hessian import Hessian
from .runs import runs


class TimeHessian:
    """The `CostHessian` over space and time."""

    def __init__(
        self,
        time_grid: TimeGrid,
        layout: Layout,
        stages: Sequence[Budgeted[Hessian]],
        final: Hessian,
        mixed: Mapping[tuple[int, int], Budgeted[PETSc.Mat]],
        verdicts: Sequence[tuple[bool, bool]],
    ) -> None:
        """Take the parts of M.

        Args:
            time_grid: The intervals and their weights.
            layout: That of one state.
            stages: The Hessian of each stage, without its weight.
            final: That of the final cost.
            mixed: By interval and stage, the second derivative of F(y, u; p) by the state and its
                rate. Only a capacity that depends on the state has one.
            verdicts: Whether the Hessians of the stages are `convex`, and `proved` to be so.
        """
        self._time_grid = time_grid
        self._layout = layout
        self._stages = stages
        self._observed = [
            (run, each)
            for run, each in runs(stages, layout.global_size / layout.comm.size)
            if each.value is None or each.value.matrix is not None
        ]
        self._final = final
        self._mixed = mixed
        self.convex = final.convex and all(convex for convex, _ in verdicts)
        self.proved = final.proved and all(proved for _, proved in verdicts)

    def __call__(self, state: Array) -> Array:
        """Return M y."""
        scheme, weights = self._time_grid.scheme, self._time_grid.weights
        rows = state.reshape(weights.size, self._layout.owned_size)
        products = np.zeros(rows.shape)
        for run, hessian in self._observed:
            own = hessian.get().of_rows(rows[run])
            np.multiply(weights.reshape(-1, 1)[run], own, out=products[run])
        y, result = (x.reshape(*weights.shape, self._layout.owned_size) for x in (rows, products))
        result[-1] += np.outer(scheme.basis_at_end, self._final(scheme.at_end(y[-1])))
        for (n, i), budgeted in self._mixed.items():
            mixed = budgeted.get()
            # A stage's weight times its rate is its jump. The transposed term makes M symmetric.
            before = scheme.at_end(y[n - 1]) if n else 0.0
            transposed = multiply(mixed, y[n, i], transpose=True)
            result[n, i] -= multiply(mixed, scheme.jumps(y[n], before)[i])
            result[n] -= np.outer(scheme.matrix[i], transposed)
            if n:
                result[n - 1] += np.outer(
                    scheme.basis_at_start[i] * scheme.basis_at_end, transposed
                )
        return result.ravel()

    def assembled(self) -> PETSc.Mat | None:
        """Return M as a new matrix for a preconditioner, without mixed terms; `None` for 0."""
        scheme, weights = self._time_grid.scheme, self._time_grid.weights.ravel()
        terms = []
        blocks: list[PETSc.Mat | None] = [None] * len(weights)
        with Scope() as scope:
            for run, hessian in self._observed:
                like = scope.own(new_reference(hessian.get().matrix))
                blocks[run] = [like] * (run.stop - run.start)
            if self._observed:
                factors = np.repeat(weights, self._layout.owned_size)
                unweighted = scope.own(block_diagonal(blocks, like))
                terms.append(scaled(unweighted, factors, np.ones_like(factors)))
        final = self._final.matrix
        if final is not None:
            for i, j in np.ndindex(scheme.matrix.shape):  # The stages of the last interval.
                blocks = [None] * len(weights)
                blocks[i - scheme.count] = final
                terms.append(block_diagonal(blocks, final, j - i))
                terms[-1].scale(scheme.basis_at_end[i] * scheme.basis_at_end[j])
        return summed(terms)

    def term_sizes(self, state: Array) -> Array:
        """Return about |M| y, for a y that has one positive value on each field at all times."""
        size, weights = self._layout.owned_size, self._time_grid.weights
        magnitudes = self._layout.field_maxima(state[:size])
        result = np.empty((*weights.shape, size))
        for (index, weight), hessian in zip(np.ndenumerate(weights), self._stages, strict=True):
            result[index] = weight * hessian.get().term_sizes_of_fields(magnitudes)
        # The weights of the stages in the final state have absolute values of less than 2 in all.
        result[-1] += 2 * self._final.term_sizes_of_fields(magnitudes)
        return result.ravel()
