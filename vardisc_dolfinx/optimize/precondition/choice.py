"""Choose the preconditioner of the Newton steps by the iterations that CG spends."""

import logging
import math
from functools import cached_property
from typing import NamedTuple, TypeAlias

from petsc4py import PETSc

from ...controls.derivative import Derivative
from ...errors import VardiscError
from ...linalg.hierarchy import Level
from ...linalg.scope import Scope
from ..model import Model
from ..settings import Settings
from .coarse import CoarsePreconditioner
from .pearson_wathen import PearsonWathen

Preconditioner: TypeAlias = CoarsePreconditioner | PearsonWathen

# CG iterations that are too few to be worth a better preconditioner.
_FEW = 8
# In time, even the coarsest level assembles D at every stage, which costs so many iterations.
_FEW_IN_TIME = 20
# The matching preconditioner of Pearson and Wathen costs so many plain iterations, for its
# factorization and its slower iterations.
_MATCHED = 20
# It is a candidate only if the exact preconditioner costs more than this multiple of that.
_LEAST_SAVING = 1.5
# A plain CG iteration takes a state and an adjoint solve.
_SOLVES_PER_ITERATION = 2
# The index in the list of candidates that stands for no preconditioner.
_PLAIN_CG = -1

_log = logging.getLogger("vardisc_dolfinx")


class _Candidate(NamedTuple):
    """A preconditioner that may be chosen.

    Attributes:
        level: Its level in the `Hierarchy`, or `None` for that of Pearson and Wathen.
        cost: What it costs in each Newton step, in plain CG iterations.
    """

    level: int | None
    cost: float


class PreconditionerChoice:
    """Chooses the preconditioners of one run of Newton's method from a list, the cheapest first.

    A solve starts with none, and takes the next candidate whenever CG has spent as much as that
    would cost. The candidates are the coarse levels, or else the preconditioner of Pearson and
    Wathen. The last one is exact: its level is the mesh itself.
    """

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model = model
        self._options = settings.options.below("coupled_")
        self._state = settings.preconditioner_state
        self._failed = False
        self._hierarchy = model.hierarchy()
        self.operator = self._hierarchy.operator
        # The level of the present candidate serves all Newton steps until the next is taken.
        self._level: Level | None = None
        self._level_scope = Scope()
        self._scope = Scope(self._hierarchy, self._level_scope)

    @cached_property
    def _candidates(self) -> list[_Candidate]:
        """The candidates, the cheapest first. Listing them builds the coarse spaces."""
        levels = [
            _Candidate(level, solves / _SOLVES_PER_ITERATION)
            for level, solves in enumerate(self._hierarchy.costs())
        ]
        mesh_alone = len(levels) == 1
        exact_is_dear = levels[-1].cost > _LEAST_SAVING * _MATCHED
        if mesh_alone and self.operator.direct and exact_is_dear:
            return [_Candidate(None, _MATCHED), *levels]
        return levels

    @property
    def _index(self) -> int:
        """The index of the present candidate, or `_PLAIN_CG`. Earlier runs may have raised it."""
        lowest = 0 if self._hierarchy.precondition_from_start else _PLAIN_CG
        index = max(self._state.index, lowest)
        if index == _PLAIN_CG:
            return index
        return min(index, len(self._candidates) - 1)

    def iteration_budget(self, derivative: Derivative) -> float:
        """Return the number of CG iterations after which the next candidate pays; see `advance`."""
        if self._failed or not derivative.explicit:
            return math.inf
        few = _FEW if self.operator.extent.intervals == 1 else _FEW_IN_TIME
        index = self._index
        if index == _PLAIN_CG and self.operator.elliptic:  # The costs would need the coarse spaces.
            return few
        if index + 1 == len(self._candidates):
            return math.inf
        iterations = self._candidates[index + 1].cost
        if index != _PLAIN_CG:
            present = self._candidates[index]
            iterations -= present.cost / 2
            if present.level is None:  # Each iteration then takes twice the solves.
                iterations /= 2
        return max(few, iterations)

    def advance(self) -> None:
        """Take the next candidate, or the last of those that cost next to nothing, if later."""
        nearly_free = sum(candidate.cost <= _FEW / 4 for candidate in self._candidates)
        self._state.index = max(nearly_free - 1, self._index + 1)
        self._level_scope.destroy()
        self._level = None

    def give_up(self) -> None:
        """Take no preconditioner for the rest of this run. The next run begins without one."""
        self._failed = True
        self._state.index = _PLAIN_CG

    def is_due(self, derivative: Derivative) -> bool:
        """Return whether there is a present candidate for this D."""
        return not self._failed and derivative.explicit and self._index != _PLAIN_CG

    def new_preconditioner(self, derivative: Derivative) -> Preconditioner | None:
        """Return the present candidate, newly set up for this D; `None` for plain CG.

        The caller destroys it. After one has failed, the rest of the run has none.
        """
        if not self.is_due(derivative):
            return None
        level, _ = self._candidates[self._index]
        try:
            if level is None:
                return PearsonWathen(self._model, self._hierarchy, derivative)
            if self._level is None:
                self._level = self._level_scope.own(self._hierarchy.level(level))
            return CoarsePreconditioner(self._level, derivative, self._options)
        except (VardiscError, PETSc.Error) as error:
            if self._model.comm.rank == 0:
                _log.warning(
                    "The preconditioner's coupled solver failed, so CG goes on without it and may "
                    "be slow. The keys `coupled_` of `petsc_options` reach it. (%s)",
                    error,
                )
            self._failed = True
            return None

    def destroy(self) -> None:
        """Free all matrices."""
        self._scope.destroy()
        self._level = None
