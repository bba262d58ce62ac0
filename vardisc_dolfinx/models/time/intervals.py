"""The matrices of each time interval, with all its stages together."""

from collections import Counter
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...errors import Breakdown, InputError
from ...forms.compiled import CompiledForm
from ...linalg.block_matrices import block_matrix
from ...linalg.borrowing import Borrower, Lender
from ...linalg.budget import Budget, Budgeted
from ...linalg.elimination import state_operator
from ...linalg.matrices import combination, diagonal, megabytes
from ...linalg.options import Options
from ...linalg.pool import MAX_EXTERNAL
from ...linalg.scope import Scope
from ...linalg.state_operator import StateOperator
from ...parallel import anywhere
from .stages import Stages

# For each stage: its weight, and the versions of the data of its capacity and of its operator.
_Key: TypeAlias = tuple[tuple[float, bytes, bytes], ...]
# An interval has up to six solvers, so beyond this many the pool may not keep all factors.
_MANY_INTERVALS = MAX_EXTERNAL // 8
# So many operators have their factors whatever the budget is, as for a few lengths of step.
_ALWAYS_FACTORED = 4
# To assemble a matrix again costs more than to borrow factors. So further factors leave room for
# the matrices of all intervals to come, up to this share of the budget: those may yet be equal.
_MOST_RESERVED = 7 / 8


@dataclass(frozen=True, eq=False)
class IntervalMatrices:
    """The matrices of an interval.

    Attributes:
        operator: The derivative of its equations by its own stages, ready to solve.
        capacities: Each stage's mass matrix with the capacity, which brings in the state y⁻.
    """

    operator: StateOperator
    capacities: list[PETSc.Mat]

    def destroy(self) -> None:
        """Free the operator. The capacities may be shared, and go with their last reference."""
        self.operator.destroy()
        PETSc.garbage_cleanup(self.operator.comm)


class _Assembled(NamedTuple):
    """The matrix of a form, where `None` is zero, and the version of the data that it is for."""

    matrix: PETSc.Mat | None
    version: bytes


#: The weight of a stage, its capacity, and its operator.
_Stage: TypeAlias = tuple[float, _Assembled, _Assembled]


class Intervals:
    """Assembles the matrices of the intervals. Those with equal data share them, and their factors.

    Where the budget has no room for its factors, an interval keeps its matrices alone, and borrows
    factors. Without room for those either, it keeps the state from which they are assembled again.

    Attributes:
        unknowns: The entries of one interval.
        matrices: Those of each interval, as `assemble` has left them.
    """

    def __init__(self, stages: Stages, options: Options, budget: float) -> None:
        """The matrices and the factors have a `budget` of so many megabytes."""
        self.stages = stages
        self.options = options
        self.unknowns = stages.equation.assembler.unknowns.repeated(stages.time_grid.scheme.count)
        self.matrices: list[Budgeted[IntervalMatrices]] = []
        self._comm = stages.equation.assembler.comm
        self._keys: list[_Key] = []
        self._distinct: dict[_Key, Budgeted[IntervalMatrices]] = {}
        self._uses: Counter[_Key] = Counter()
        self._last: dict[CompiledForm, _Assembled] = {}
        self._budget, self._most_reserved = Budget(budget), _MOST_RESERVED * budget
        self._lender = Lender(self.unknowns, options)
        # The megabytes of the last interval that has factors: with them, and without.
        self._with_factors = self._without_factors = 0.0
        self._capacity_megabytes = 0.0  # Those of the capacities that are not yet charged.

    def assemble(self, n: int, y: Array, before: Array | float) -> None:
        """Make `matrices[n]` those of this state, which is as `Stages.visit` takes it.

        The list grows by one if n is its length.
        """
        stages = self.at_stages(n, y, before)
        key = _key_of(stages)
        remake = partial(self._remade, key, n, y.copy(), copy(before), self.stages.controls)
        known = self._distinct.get(key)
        if known is None or (n == 0 and _borrows(known)):  # The first interval speaks for all.
            self._put(key, self._new(stages, remake, factored=n == 0))
        elif known.remake is not None:  # The user's data may no longer suit the old one.
            known.remake = remake
        self._uses[key] += 1
        replaced = self._keys[n : n + 1]
        self._keys[n : n + 1] = [key]
        self.matrices[n : n + 1] = [self._distinct[key]]
        self._release(replaced)

    def _put(self, key: _Key, new: Budgeted[IntervalMatrices]) -> None:
        """Make these the matrices of a key, also for the intervals that already have it."""
        old, self._distinct[key] = self._distinct.get(key), new
        if old is not None:
            self.matrices[:] = [new if each is old else each for each in self.matrices]
            old.destroy()

    def at_stages(self, n: int, y: Array, before: Array | float) -> list[_Stage]:
        """Return the weight, the capacity and the operator of each stage, at this state."""
        equation = self.stages.equation
        return [
            (weight, self._assembled(equation.capacity), self._assembled(equation.operator))
            for _, weight in self.stages.visit(n, y, before)
        ]

    def _new(
        self, stages: list[_Stage], remake: Callable[[], IntervalMatrices], factored: bool
    ) -> Budgeted[IntervalMatrices]:
        """Return new matrices. They have factors if these are demanded, or if there is room."""
        of_capacities, self._capacity_megabytes = self._capacity_megabytes, 0.0
        to_come = max(len(self.stages.time_grid.step_lengths) - len(self._distinct) - 1, 0)
        reserved = min(to_come * self._without_factors, self._most_reserved)
        has_room = self._with_factors + reserved <= self._budget.left
        if not (factored or has_room or len(self._distinct) < _ALWAYS_FACTORED):
            matrices = self._borrowing(stages)
            size = matrices.operator.megabytes() + of_capacities
            return Budgeted.if_room(matrices, self._budget, size, remake)
        one_of_many = len(self._distinct) >= _MANY_INTERVALS
        operator = state_operator(self.combined(stages), self.unknowns, self.options, one_of_many)
        self._without_factors = operator.megabytes() + of_capacities
        self._with_factors = self._without_factors + operator.solver_megabytes()
        matrices = IntervalMatrices(operator, [C.matrix for _, C, _ in stages])
        return Budgeted(matrices, self._budget, self._with_factors)

    def _borrowing(self, stages: list[_Stage]) -> IntervalMatrices:
        """Return new matrices without factors."""
        operator = Borrower(self.combined(stages), self._lender, _key_of(stages))
        return IntervalMatrices(operator, [C.matrix for _, C, _ in stages])

    def _remade(
        self, key: _Key, n: int, y: Array, before: Array | float, controls: Array | None
    ) -> IntervalMatrices:
        """Return the matrices of a key again, from the state and the controls that gave them."""
        with self.stages.with_controls(controls):
            stages = self.at_stages(n, y, before)
        self._capacity_megabytes = 0.0
        if _key_of(stages) != key:
            raise Breakdown(
                "The data of `F` at one time differs from what it was before",
                "let `update` depend on the time alone, and change no data during a solve",
            )
        return self._borrowing(stages)

    def trim(self) -> None:
        """Free the matrices of intervals that the time grid no longer has."""
        count = len(self.stages.time_grid.step_lengths)
        removed = self._keys[count:]
        del self._keys[count:], self.matrices[count:]
        self._release(removed)

    def _assembled(self, form: CompiledForm) -> _Assembled:
        """Return the form's matrix at the present stage: the last one, if the data is the same."""
        if form not in self._last or form.stale():
            self._last.pop(form, None)
            matrix = form.matrix()
            if form is self.stages.equation.capacity:
                self._check_capacity(matrix)
                self._capacity_megabytes += megabytes(matrix)
            self._last[form] = _Assembled(matrix, form.version())
        return self._last[form]

    def _check_capacity(self, matrix: PETSc.Mat | None) -> None:
        entries = np.zeros(0) if matrix is None else diagonal(matrix)
        if anywhere(self._comm, (entries < 0).any()) or not anywhere(self._comm, entries.any()):
            raise InputError(
                "`capacity` is negative somewhere, or zero everywhere: make it positive."
            )

    def combined(self, stages: list[_Stage]) -> PETSc.Mat:
        """Return the new matrix with the blocks A_ij C_i + δ_ij weight_i K_i."""
        A = self.stages.time_grid.scheme.matrix
        blocks = [
            [
                combination([(a, C.matrix), (weight, K.matrix if i == j else None)])
                for j, a in enumerate(A[i])
            ]
            for i, (weight, C, K) in enumerate(stages)
        ]
        if len(blocks) == 1:
            return blocks[0][0]
        with Scope(*chain.from_iterable(blocks)):
            return block_matrix(blocks, self._comm)

    def _release(self, keys: list[_Key]) -> None:
        """Count one use less of these matrices, and free those that no interval has any more."""
        for key in keys:
            self._uses[key] -= 1
            if not self._uses[key]:
                del self._uses[key]
                self._distinct.pop(key).destroy()


def _key_of(stages: list[_Stage]) -> _Key:
    return tuple((weight, C.version, K.version) for weight, C, K in stages)


def _borrows(matrices: Budgeted[IntervalMatrices]) -> bool:
    """Return whether an interval has no factors of its own."""
    return matrices.value is None or isinstance(matrices.value.operator, Borrower)
