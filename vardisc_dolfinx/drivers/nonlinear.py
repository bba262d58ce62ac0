"""A stationary problem whose state equation is not linear, or whose cost is not quadratic."""

import math
from typing import Any, cast

from ..arrays import Array
from ..optimize.cross_term import padded
from ..optimize.iterate import Iterate
from ..optimize.loop import Observer
from ..optimize.sqp import SQP, Point
from ..pde.nonlinear import Relinearized
from ..results.solution import Solution
from .linear import Linear
from .run import Request


class Nonlinear(Linear):
    """SQP around the linear solver. The values in `y` are the first guess of the state."""

    certified = False

    def guess(self, initial: Any) -> Array:
        """The user's `y`, or the state of a start whose control depends on it."""
        if isinstance(initial, Solution) and self.model.equation.bilinear:
            return self.model.assembler.nearest(initial.state)
        return self.model.layout.joined([y.x.array for y in self.discretization.statement.given])

    def iterate(self, request: Request, observe: Observer) -> Iterate:
        """Run SQP."""
        request.require_newton("a nonlinear problem")
        initial, bilinear = request.initial, self.model.equation.bilinear
        controls = self.read(initial)
        settings = request.settings_for(controls.operators[0].alpha)
        if notes := settings.notes:
            self.model.offset = notes["offset"]
            start = Point(notes["controls"], notes["cost"], notes["adjoint"])
        elif initial is None or isinstance(initial, Solution):
            adjoint = None if initial is None else self.warm_adjoint(controls, initial)
            first = self.model.zeros() if adjoint is None else adjoint
            values = controls.at(padded(first) if bilinear else first)
            start = Point(values.coefficients(), values.cost, adjoint)
        else:
            start = Point(self.discretization.given(controls, initial), math.inf, None)
        read = self.discretization.read if bilinear else lambda: controls
        return SQP(cast(Relinearized, self.model), read)(start, settings, observe)
