"""A stationary problem whose state equation is not linear, or whose cost is not quadratic."""

import math
from typing import cast

from ..arrays import Array
from ..optimize.iterate import Iterate
from ..optimize.loop import Observer
from ..optimize.sqp import Start, sqp
from ..pde.nonlinear import Relinearized
from ..results.solution import Solution
from .linear import Linear
from .run import Request


class Nonlinear(Linear):
    """SQP around the linear solver. The values in `y` are the first guess of the state."""

    certified = False

    def guess(self) -> Array:
        """The user's `y`."""
        return self.y.x.array[: self.model.layout.owned_size].copy()

    def iterate(self, request: Request, observe: Observer) -> Iterate:
        """Run SQP."""
        request.require_newton("a nonlinear problem")
        controls, initial = self.read(), request.initial
        settings = request.settings_for(controls.operators[0].alpha)
        if notes := settings.notes:
            self.model.offset = notes["offset"]
            start = Start(notes["load"], notes["cost"], notes["adjoint"])
        elif initial is None or isinstance(initial, Solution):
            adjoint = (
                self.model.zeros() if initial is None else self.warm_adjoint(controls, initial)
            )
            start = Start(
                controls.at(adjoint).load,
                controls.cost(adjoint),
                None if initial is None else adjoint,
            )
        else:
            start = Start(self.first_load(controls, initial), math.inf, None)
        return sqp(cast(Relinearized, self.model), controls, start, settings, observe)
