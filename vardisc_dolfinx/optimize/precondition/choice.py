"""Choose the preconditioner of the Newton steps by what CG spends."""

import logging
import math
from functools import cached_property
from typing import TypeAlias

from petsc4py import PETSc

from ...errors import VardiscError
from ..model import Derivative, Model
from ..stopping import Settings
from .coarse import CoarsePreconditioner, Unusable
from .hierarchy import Level
from .pearson_wathen import PearsonWathen

Preconditioner: TypeAlias = CoarsePreconditioner | PearsonWathen

# CG iterations that are too few to be worth a better preconditioner.
_FEW = 8
# In time, even the coarsest level assembles D at every stage, which costs so many iterations.
_FEW_IN_TIME = 20
# The matched preconditioner's factorization and its slower iterations cost so many plain ones.
_MATCHED = 20
_log = logging.getLogger("vardisc_dolfinx")


class PreconditionerChoice:
    """The preconditioners of one run of Newton's method, from the cheapest to the exact one.

    A solve starts with none, and climbs whenever CG has spent as much as the next would cost. The
    rungs are the coarse levels, or else the matched preconditioner, and then the mesh itself.
    """

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model, self._options = model, settings.options.below("coupled_")
        self._hierarchy, self._usable = model.hierarchy(), True
        self._experience = settings.experience
        self._level: Level | None = None

    @property
    def _rung(self) -> int:
        rung = max(self._experience.rung, 0 if self._hierarchy.needed_at_once else -1)
        return rung if rung < 0 else min(rung, len(self._rungs) - 1)

    @cached_property
    def _rungs(self) -> list[tuple[int | None, float]]:
        """Each one's level, which is `None` for the matched one, and its cost in CG iterations."""
        hierarchy = self._hierarchy
        rungs: list[tuple[int | None, float]] = [
            (k, cost / 2) for k, cost in enumerate(hierarchy.costs())
        ]
        if len(rungs) == 1 and hierarchy.operator.direct and rungs[0][1] > 1.5 * _MATCHED:
            return [(None, _MATCHED), *rungs]
        return rungs

    def patience(self, derivative: Derivative) -> float:
        """The number of CG iterations after which to `climb`."""
        operator = self._hierarchy.operator
        few = _FEW if operator.extent.intervals == 1 else _FEW_IN_TIME
        if not self._usable or not derivative.explicit:
            return math.inf
        if self._rung < 0 and operator.elliptic:  # The costs would need the coarse spaces.
            return few
        higher = self._rungs[self._rung + 1 :]
        if not higher:
            return math.inf
        level, cost = self._rungs[self._rung] if self._rung >= 0 else (0, 0.0)
        # An iteration with the matched preconditioner takes twice the solves.
        return max(few, (higher[0][1] - cost / 2) / (2 if level is None else 1))

    def climb(self) -> None:
        """Go to the next rung, and past those that cost next to nothing."""
        cheap = sum(cost <= _FEW / 4 for _, cost in self._rungs)
        self._experience.rung = max(cheap - 1, self._rung + 1)
        self._drop_level()

    def preconditioner(self, derivative: Derivative) -> Preconditioner | None:
        """A new one on the present rung, if there is one."""
        if not self._usable or not derivative.explicit or self._rung < 0:
            return None
        k = self._rungs[self._rung][0]
        try:
            if k is None:
                return PearsonWathen(self._model, self._hierarchy, derivative)
            self._level = self._level or self._hierarchy.level(k)
            return CoarsePreconditioner(self._level, derivative, self._options)
        except (Unusable, VardiscError, PETSc.Error) as error:
            if self._model.comm.rank == 0:
                _log.warning(
                    "The preconditioner's coupled solver failed, so CG goes on without it and may "
                    "be slow. The keys `coupled_` of `petsc_options` reach it. (%s)",
                    error,
                )
        self._usable = False
        return None

    def _drop_level(self) -> None:
        if self._level is not None:
            self._level.destroy()
        self._level = None

    def close(self) -> None:
        """Free all matrices."""
        self._drop_level()
        self._hierarchy.destroy()
