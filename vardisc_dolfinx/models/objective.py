"""The cost of the state and its derivatives, at the point that the equation holds."""

from functools import cached_property

from petsc4py import PETSc

from ..arrays import Array
from ..forms.blocks import added, derivative
from ..forms.convexity import PointwiseTest
from ..forms.equation import Equation
from ..forms.statement import Cost
from ..linalg.inertia import is_semidefinite
from ..linalg.matrices import summed
from ..linalg.options import Options
from ..modeling.time_grid import TimeGrid
from .hessian import Hessian
from .observation import Observation


class Objective:
    """Integrals and sensors together."""

    def __init__(
        self, cost: Cost, equation: Equation, time_grid: TimeGrid | None = None, final: bool = False
    ) -> None:
        """The Hessian is that of the Lagrangian J - F(y, u; p), unless this is a `final` cost."""
        states, assembler = equation.states, equation.assembler
        curved = [] if final or equation.curved.empty() else [-equation.curved]
        second = derivative(derivative(added([cost.form, *curved]), states), states)
        self._second, self._assembler = second, assembler
        self._value = assembler.compile(cost.form, cost.name)
        self._gradient = assembler.compile(derivative(cost.form, states), cost.name)
        self._hessian = assembler.compile(second, cost.name)
        self._sensors = [Observation(*pair, states, assembler, time_grid) for pair in cost.sensors]

    def value(self) -> float:
        """J."""
        return self._value.scalar() + sum(sensors.scalar() for sensors in self._sensors)

    def gradient(self) -> Array:
        """J_y."""
        return sum((sensors.vector() for sensors in self._sensors), self._gradient.vector())

    def hessian(self) -> PETSc.Mat | None:
        """A new matrix; `None` for zero."""
        return summed([self._hessian.matrix(), *(sensors.matrix() for sensors in self._sensors)])

    def convex_hessian(self, options: Options) -> Hessian:
        """Return the Hessian of a quadratic cost, which must be convex, with its proof if any."""
        hessian = Hessian(self.hessian(), self._assembler)
        if hessian.matrix is not None:
            hessian.proved = self._pointwise.holds() or is_semidefinite(
                hessian.matrix, self._assembler.unknowns, options
            )
        return hessian

    @cached_property
    def _pointwise(self) -> PointwiseTest:
        """Sensors need no test, since their weights are not negative."""
        return PointwiseTest(self._second, self._assembler.jit)

    def stale(self) -> bool:
        """Whether the Hessian may have changed since it was last assembled."""
        return self._hessian.stale() or any(sensors.stale() for sensors in self._sensors)
