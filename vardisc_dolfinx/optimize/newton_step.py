"""The Newton steps of one run: with the subspace, until a preconditioner must take over."""

from dataclasses import replace

import numpy as np

from ..controls.combined import ControlMap
from ..controls.derivative import Derivative
from ..linalg.scope import Scope
from ..memory import release_freed_memory
from ..parallel import anywhere
from .iterate import Direction, Iterate
from .line_search import StepRule, dual_search
from .model import Model
from .newton_cg import NewtonSystem, Tolerance
from .precondition.choice import PreconditionerChoice
from .settings import Settings
from .subspace import Subspace
from .subspace_cg import SubspaceSystem

# The search takes at most so many small Newton steps.
_SMALL_STEPS = 6
# It ends at a Newton decrement of this share of what the newest directions gave to the step: the
# unknown ones would give as much. It also ends at this share of ‖u‖, to stay clear of rounding.
_OF_NEWEST, _OF_NORM = 0.3, 1e-6
# With the subspace, CG may take so many times its usual budget: in one step, and in the whole run.
_IN_A_STEP, _IN_A_RUN = 2, 4
# A subspace is used if it has room for so many directions. A step adds at least two.
_LEAST_ROOM = 10
# In time, trajectories are nearly all the memory of a solve, and an easy problem gains nothing from
# the subspace. With room for fewer directions than this, it is held in reserve, until CG has
# taken so many iterations in a step, or twice as many in the run.
_AMPLE_ROOM, _IN_RESERVE = 64, 20


class StepSolver:
    """Takes Newton steps for one model. It keeps what one step can pass on to the next."""

    def __init__(
        self,
        model: Model,
        control_map: ControlMap,
        settings: Settings,
        subspace: Subspace | None = None,
    ) -> None:
        """Open the `subspace` for this model and these controls, if there is one to use."""
        self._choice = PreconditionerChoice(model, settings)
        self._prefix = settings.options.prefix + "inactive_"
        self._solve_limit = settings.solve_limit
        self._known = 0  # The directions that the subspace had before the last step.
        self._iterations = 0
        self._plain_iterations = 0  # Those of them that came before the subspace.
        self._subspace = subspace
        self._in_reserve: Subspace | None = None
        self._opening = model, control_map, settings.subspace_megabytes
        if subspace is not None:
            subspace.open(*self._opening)
            in_time = self._choice.operator.extent.intervals > 1
            if in_time and _LEAST_ROOM <= subspace.room < _AMPLE_ROOM and not subspace.needed:
                subspace.clear()
                self._subspace, self._in_reserve = None, subspace

    def direction(
        self, iterate: Iterate, derivative: Derivative, tolerance: Tolerance
    ) -> Direction:
        """Return the Newton direction, from CG with ever better preconditioners."""
        release_freed_memory(len(iterate.state))
        before = self._iterations
        if self._iterations > 2 * _IN_RESERVE:
            self._call_on_reserve()
        direction = None
        while direction is None:
            direction = self._in_subspace(iterate, derivative, tolerance)
            direction = direction or self._in_whole_space(iterate, derivative, tolerance)
        return replace(direction, cg_iterations=self._iterations - before)

    def _in_whole_space(
        self, iterate: Iterate, derivative: Derivative, tolerance: Tolerance
    ) -> Direction | None:
        """Return the direction from CG with the present preconditioner; `None` if too slow."""
        choice = self._choice
        with Scope() as scope:
            aid = scope.own(choice.new_preconditioner(derivative))
            budget = (
                _IN_RESERVE if self._in_reserve is not None else choice.iteration_budget(derivative)
            )
            system = NewtonSystem(iterate, derivative, tolerance, budget, aid, self._solve_limit)
            finished = system.solve(self._prefix)
        self._iterations += system.direction.cg_iterations
        if system.misled:
            choice.give_up()
        elif not finished or system.direction.cg_iterations > budget:
            if self._in_reserve is None:
                choice.advance()
            elif not finished:
                self._call_on_reserve()
        return system.direction if finished else None

    def _call_on_reserve(self) -> None:
        """Use the subspace from now on, if it has been waiting."""
        if self._in_reserve is not None:
            self._subspace, self._in_reserve = self._in_reserve, None
            self._subspace.needed = True
            self._plain_iterations = self._iterations
            self._subspace.open(*self._opening)

    def _in_subspace(
        self, iterate: Iterate, derivative: Derivative, tolerance: Tolerance
    ) -> Direction | None:
        """Return the direction from CG in the subspace; or `None`, and then drop the subspace."""
        subspace, choice = self._subspace, self._choice
        if subspace is None:
            return None
        if subspace.room >= _LEAST_ROOM and not choice.is_due(derivative):
            subspace.use(derivative)
            subspace.make_room()
            self._known = len(subspace)
            if iterate.paired:  # The residual is the gradient of the dual function.
                subspace.add(iterate.residual.state, of=iterate if choice.operator.direct else None)
            if subspace.full:
                subspace.make_room()
            budget = choice.iteration_budget(derivative) / subspace.cost
            system = SubspaceSystem(iterate, derivative, tolerance, _IN_A_STEP * budget, subspace)
            finished = system.solve(self._prefix)
            self._iterations += system.direction.cg_iterations
            too_slow = not (finished or subspace.full)
            if too_slow or self._iterations - self._plain_iterations > _IN_A_RUN * budget:
                choice.advance()
            if finished:
                return system.direction
        subspace.clear()
        self._subspace = None
        return None

    def step(self, rule: StepRule, start: Iterate, direction: Direction) -> tuple[float, Iterate]:
        """Return the rule's step length, and the iterate after it and a search in the subspace."""
        t, iterate = rule(start, direction)
        subspace = self._subspace
        if subspace is None:
            return t, iterate
        if len(subspace) and start.has_dual_function:
            iterate = self._search(subspace, start, direction, t, iterate)
        return t, subspace.completed(iterate)

    def _search(
        self, subspace: Subspace, start: Iterate, direction: Direction, t: float, iterate: Iterate
    ) -> Iterate:
        """Go on from a line search, and minimize the dual function over the whole subspace.

        With the state y + V c, its negative gradient by c is VᵀM (y(u) - y) = Wᵀ B u - c + const.
        """
        weights = subspace.of_state(direction.state)
        enough = _OF_NEWEST * np.linalg.norm(weights[self._known :])
        descent = subspace.of_state(start.residual.state)
        for _ in range(_SMALL_STEPS):
            descent += subspace.of_load(iterate.controls.load - start.controls.load) - t * weights
            decrement = abs(float(descent @ subspace.newton_weights(descent)))
            tiny = iterate.control_map.norm_bound(decrement) <= _OF_NORM * iterate.controls.norm
            if anywhere(start.model.comm, tiny or not decrement > enough**2):
                break
            with Scope() as scope:
                subspace.use(scope.own(iterate.controls.derivative()))
            weights, start = subspace.newton_weights(descent), iterate
            t, iterate = dual_search(start, subspace.direction(weights))
        return iterate

    def destroy(self) -> None:
        """Free the matrices of the preconditioners."""
        self._choice.destroy()
        if self._subspace is not None:
            self._subspace.close()
