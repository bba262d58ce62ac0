"""What every algorithm is given beside its start."""

import math
from dataclasses import dataclass, field, replace

from ..arrays import Array
from ..linalg.options import Options
from .restart import RestartState
from .subspace import Subspace

#: The largest number of steps of a run whose limit is not the user's.
INNER_STEPS = 200
#: The memory that the subspace may take on each rank, unless the user says otherwise.
SUBSPACE_MEGABYTES = 512


@dataclass
class PreconditionerState:
    """Which preconditioner CG has needed so far. All runs of one solve share it, and change it.

    Attributes:
        index: Its place in the list of `PreconditionerChoice`; -1 for none.
    """

    index: int = -1


@dataclass(frozen=True)
class Settings:
    """The choices for one run of an algorithm.

    Attributes:
        tol: The error bound that must be reached. `None` accepts `relative_tol` times ‖u‖, or
            `absolute_tol`, or the rounding floor.
        max_iterations: The largest number of steps.
        options: The user's PETSc options.
        far_start: Whether the start may be far from the solution.
        previous: On a path, the state and the adjoint that the solution for the last alpha has
            produced. That solution is then the start, and no other data has changed.
        sets_only: Whether only the active sets are wanted, as the start of another run.
        provisional: Whether another run will judge the result, so that its bound needs no noise.
        solve_limit: The count of the model's PDE solves at which CG gives up.
        restart: The state of the run that this one goes on with.
        preconditioner_state: The preconditioner that earlier runs of this solve have come to.
        subspace: What earlier runs have found of H.
        subspace_megabytes: The memory that it may take on each rank.
    """

    tol: float | None
    max_iterations: int
    options: Options
    relative_tol: float = 1e-10
    absolute_tol: float = 0.0
    far_start: bool = True
    previous: tuple[Array, Array] | None = None
    sets_only: bool = False
    provisional: bool = False
    solve_limit: float = math.inf
    restart: RestartState = field(default_factory=RestartState)
    preconditioner_state: PreconditionerState = field(default_factory=PreconditionerState)
    subspace: Subspace = field(default_factory=Subspace)
    subspace_megabytes: float = SUBSPACE_MEGABYTES

    def for_new_run(self) -> "Settings":
        """Return the same settings without a restart state."""
        return replace(self, restart=RestartState())

    def for_new_solve(self) -> "Settings":
        """Return the same settings without what the runs of one solve share."""
        return replace(self, preconditioner_state=PreconditionerState())

    def after(self, steps: int) -> "Settings":
        """Return the settings that are left once so many steps have been taken."""
        return replace(self, max_iterations=self.max_iterations - steps)
