"""The iteration of SQP around Newton's method."""

import math
from collections.abc import Callable
from dataclasses import replace

from ...arrays import Array
from ...controls.combined import ControlMap
from ...errors import StepLimit
from ...parallel import anywhere
from ..cross_term import padded, with_cross_term
from ..iterate import Iterate
from ..model import NonlinearModel
from ..report import Observer, Report
from ..restart import RestartState, SQPState
from ..settings import Settings
from ..stopping import Stopping, check_bounded
from .escape import escape
from .point import Point
from .step import Damping, Step, Stepper

# A step that changes the state by less, relative to its size, is near rounding.
_TINY = 1e-10


class SQP:
    """Finds a local minimum of a nonlinear problem."""

    def __init__(
        self,
        model: NonlinearModel,
        read_controls: Callable[[], ControlMap],
        damping: Damping,
        convex: bool,
    ) -> None:
        """Take the problem.

        Args:
            model: The state equation and the cost.
            read_controls: Returns the controls' map at the model's present point.
            damping: That of earlier runs. This one changes it.
            convex: Whether the problem is known to be convex.
        """
        self._model = model
        self._read_controls = read_controls
        self._damping = damping
        self._convex = convex

    def __call__(self, start: Point, settings: Settings, observe: Observer) -> Iterate:
        """Return the last iterate, which belongs to the model as it is left."""
        model, resumed = self._model, settings.restart.sqp
        stopping, stepper = (
            Stopping(settings, descends=True),
            Stepper(model, self._damping, self._convex),
        )
        model.start(start.controls)
        # Only after an exact step is the state that of the iterate's own control.
        step = Step(start, 0.0, 0, resumed.full_step if resumed else start.adjoint is not None)
        taken, moved, resting = 0, False, False
        while True:
            state, paired = model.linearization_point, step.point.adjoint is None
            adjoint = self._adjoint_of(step.point)
            point = replace(step.point, adjoint=adjoint)
            model.update_hessian(adjoint[: len(state)])
            exact = with_cross_term(model.quadratic, model.cross_load())
            iterate = Iterate(exact, self._read_controls(), exact.zeros(), adjoint, paired)

            # Of the step, the stopping test needs to know only whether it was exact, and tiny.
            change = (iterate.controls.norm or 1.0) if step.exact and taken else math.inf
            bound = stopping.observe(iterate, None, 0.0 if resting else change, resting)
            own = SQPState(
                state,
                adjoint,
                point.cost,
                step.exact,
                self._damping.weight,
                point.controls,
                point.unclipped,
            )
            restart = RestartState(sqp=own)
            observe(Report(iterate, bound, step.length, step.cg_iterations, restart))
            if stopping.done(iterate, may_end=step.exact):
                if self._convex or (settings.provisional and moved):
                    return iterate
                lower = escape(model, iterate, point, settings)
                if lower is None:
                    return iterate
                if taken >= settings.max_iterations:
                    raise StepLimit("SQP has taken all its steps.")
                step, stopping = (
                    Step(lower, 1.0, 0, False),
                    Stopping(settings.after(taken + 1), descends=True),
                )
            else:
                step = stepper(iterate, point, settings, stopping.target(iterate))
            check_bounded(exact.comm, step.point.controls)
            hardly_moved = self._has_hardly_moved(state)
            taken, moved, resting = (
                taken + 1,
                moved or not hardly_moved,
                step.exact and hardly_moved,
            )

    def _adjoint_of(self, point: Point) -> Array:
        """Return the adjoint of the point at which the model is. It is solved for if need be."""
        model, adjoint = self._model, point.adjoint
        if adjoint is None:
            adjoint = model.quadratic.solve_adjoint(model.cost_gradient)
        if model.bilinear and len(adjoint) == len(model.linearization_point):
            return padded(adjoint)
        return adjoint

    def _has_hardly_moved(self, before: Array) -> bool:
        """Return whether the present state differs from the one `before` by hardly any digits."""
        model = self._model
        sizes = model.quadratic.term_sizes(abs(before), abs(before)).state
        moved = abs(model.linearization_point - before) > _TINY * sizes
        return not anywhere(model.quadratic.comm, moved.any())
