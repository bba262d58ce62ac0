"""Solve the Newton systems (I + H D) δp = p(u) - p of one run, each in the cheaper of two ways."""

from ..controls.derivative import Derivative
from ..linalg.scope import Scope
from .dense_step import DenseStep
from .iterate import Direction, Iterate
from .model import Model
from .newton_cg import Tolerance, cg_direction
from .precondition.choice import PreconditionerChoice
from .settings import Settings


class StepSolver:
    """Finds Newton directions for one model. It keeps what one step can pass on to the next."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self._choice = PreconditionerChoice(model, settings)
        self._scope = Scope(self._choice)
        self._dense = DenseStep(model)
        self._prefix = settings.options.prefix + "inactive_"

    def direction(
        self, iterate: Iterate, derivative: Derivative, tolerance: Tolerance
    ) -> Direction:
        """Return the Newton direction: by a dense solve for a few amplitudes, and else by CG."""
        if self._dense.applies(derivative):
            return self._dense.direction(iterate, derivative)
        return cg_direction(iterate, derivative, tolerance, self._choice, self._prefix)

    def destroy(self) -> None:
        """Free the matrices of the preconditioners."""
        self._scope.destroy()
