"""The trust-region method as the solver of each round of the augmented Lagrangian method."""

from collections.abc import Callable

import numpy as np

from ...arrays import EPS, Array
from ...linalg.options import Options
from ...linalg.scope import Scope
from ...parallel import dot
from ..iterate import Iterate
from ..model import Model, NonlinearModel
from ..report import Observer
from ..settings import Settings
from .method import TrustRegion
from .metric import Metric
from .reduced_cost import CoefficientSpace


class TrustRegionRounds:
    """The `Rounds` of discretized controls."""

    convex = False

    def __init__(
        self, space: CoefficientSpace, x: Array, quadratic: bool, options: Options
    ) -> None:
        """The first round starts at x. `quadratic` is as for `TrustRegion`."""
        self._space = space
        self._method = TrustRegion(space, x, quadratic)
        self._options = options

    def solve(self, model: NonlinearModel, settings: Settings, observe: Observer) -> Iterate:
        """Return the last iterate, which belongs to the model as it is left."""
        return self._method(model, settings, observe)

    def _gradient(self, model: Model, load: Array) -> Array:
        """Return the derivative of loadᵀy by the coefficients."""
        return self._method.point.derivatives.transposed(model.solve_adjoint(load), model.zeros())

    def gains(self, model: Model, iterate: Iterate, load: Array) -> Callable[[float], float]:
        """Return t ↦ how far a projected step along the gradient of t loadᵀy lowers loadᵀy."""
        space, point, gradient = self._space, self._method.point, self._gradient(model, load)
        with Scope() as scope:
            direction = gradient / scope.own(Metric(point, self._options)).diagonal

        def gain(t: float) -> float:
            with np.errstate(over="ignore"):
                moved = np.clip(point.x - t * direction, space.lower, space.upper)
                return dot(space.comm, gradient, point.x - moved)

        return gain

    def stiffness(self, model: Model, iterate: Iterate, load: Array) -> float | None:
        """Return the objective's curvature over the squared slope of loadᵀy, along its gradient."""
        space, point, gradient = self._space, self._method.point, self._gradient(model, load)
        with Scope() as scope:
            metric = scope.own(Metric(point, self._options))
            direction = metric.solve(gradient, space.lower < space.upper)
        slope = dot(space.comm, gradient, direction)
        if not slope > 0:
            return None
        unpenalized = point.with_model(model)
        return max(1 / slope, unpenalized.hessian(direction / slope).size)

    def state_noise(self, iterate: Iterate) -> Array:
        """Return how far the rounding of the coefficients and of the equation moves the state."""
        point, model = self._method.point, iterate.model
        random = np.random.default_rng(0)
        load, _ = point.derivatives.loads(random.uniform(0, EPS, len(point.x)) * abs(point.x))
        sizes = model.term_sizes(model.zeros(), model.zeros()).state_equation
        return model.solve(load + random.uniform(-EPS, EPS, len(load)) * sizes)
