"""SQP as the solver of each round of the augmented Lagrangian method."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ...arrays import EPS, Array
from ...controls.combined import ControlMap
from ...linalg.scope import Scope
from ...parallel import anywhere, dot
from ..iterate import Iterate
from ..model import Model, NonlinearModel
from ..report import Observer, Report
from ..settings import Settings
from .method import SQP
from .point import Point
from .step import Damping


def resumed_point(settings: Settings, fingerprint: bytes, comm: MPI.Comm) -> Point | None:
    """Return the point at which an earlier run stopped, if this one can go on from there.

    SQP may have stopped between two controls. Such a point needs their bounds and their cost, of
    which the `fingerprint` is a hash.
    """
    last = settings.restart.sqp
    if last is None or last.controls is None or anywhere(comm, last.fingerprint != fingerprint):
        return None
    return Point(last.controls, last.control_cost, last.adjoint, last.unclipped)


class SQPRounds:
    """The `Rounds` of undiscretized controls."""

    def __init__(
        self,
        read_controls: Callable[[], ControlMap],
        start: Point,
        fingerprint: bytes,
        convex: bool,
    ) -> None:
        """The arguments are those of `SQP` and of `resumed_point`."""
        self._read_controls = read_controls
        self._point = start
        self._fingerprint = fingerprint
        self.convex = convex
        self._damping = Damping()

    def solve(self, model: NonlinearModel, settings: Settings, observe: Observer) -> Iterate:
        """Return the last iterate, which belongs to the model as it is left."""

        last = self._point

        def relay(report: Report) -> None:
            nonlocal last
            state = report.restart.sqp
            assert state is not None and state.controls is not None
            last = Point(state.controls, state.control_cost, state.adjoint, state.unclipped)
            if report.step_length:  # If the run is cut short, its penalties and its adjoint go.
                self._point = replace(last, adjoint=None)
            sqp = replace(state, fingerprint=self._fingerprint)
            observe(replace(report, restart=replace(report.restart, sqp=sqp)))

        if settings.restart.sqp is not None:
            self._damping.weight = settings.restart.sqp.damping
        method = SQP(model, self._read_controls, self._damping, self.convex)
        iterate = method(self._point, settings, relay)
        self._point = last
        return iterate

    def gains(self, model: Model, iterate: Iterate, load: Array) -> Callable[[float], float]:
        """Return t ↦ how far the controls lower loadᵀy, if t load is added to the cost's gradient.

        It takes the state equation as linear, and the state in the adjoint equation as fixed.
        """
        change = _adjoint_change(model, iterate, load)
        control_map = iterate.control_map.with_rough_rule()
        before = control_map.at(iterate.adjoint).load

        def gain(t: float) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                after = control_map.at(iterate.adjoint + t * change).load
                return dot(model.comm, change, before - after)

        return gain

    def stiffness(self, model: Model, iterate: Iterate, load: Array) -> float | None:
        """Return the objective's curvature over the squared slope of loadᵀy, along its gradient."""
        point, control_map = self._point, iterate.control_map
        q = (
            control_map.unclipped_near(point.controls)
            if point.unclipped is None
            else point.unclipped
        )
        change = _adjoint_change(model, iterate, load)
        with Scope() as scope:
            direction = scope.own(control_map.derivative_at(q, len(change)))(change)
        slope = dot(model.comm, change, direction)
        if not slope > 0:
            return None
        state = model.solve(direction[: len(load)]) / slope
        return 1 / slope + abs(dot(model.comm, state, model.hessian(state)))

    def state_noise(self, iterate: Iterate) -> Array:
        """Return how far the rounding of the adjoint moves the state."""
        adjoint = iterate.adjoint
        jitter = np.random.default_rng(0).uniform(0, EPS, len(adjoint)) * abs(adjoint)
        with Scope() as scope:
            return iterate.model.solve(scope.own(iterate.controls.derivative())(jitter))


def _adjoint_change(model: Model, iterate: Iterate, load: Array) -> Array:
    """Return K⁻ᵀ load as an adjoint of the iterate, whose model may have a cross term."""
    change = np.zeros_like(iterate.adjoint)
    change[: len(load)] = model.solve_adjoint(load)
    return change
