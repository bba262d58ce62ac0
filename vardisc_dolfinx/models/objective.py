"""The cost of one state and its derivatives, at the point that the equation holds."""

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
    """A cost J, with its integrals and its sensors together.

    Attributes:
        stated: The sum of the integrals, with the controls' symbols.
        form: The same with their stand-ins.
        name: The argument that the cost came from.
        sensors: The cost of each set of sensors.
    """

    def __init__(
        self, cost: Cost, equation: Equation, time_grid: TimeGrid | None = None, final: bool = False
    ) -> None:
        """The Hessian is that of the Lagrangian J - F(y, u; p), unless this is a `final` cost."""
        states, assembler = equation.states, equation.assembler
        self.form = form = equation.with_given_controls(cost.form)
        self.stated = cost.form
        self.name = cost.name
        lagrangian = [form]
        if not final and not equation.nonlinear_part.empty():
            lagrangian.append(-equation.nonlinear_part)
        self._assembler = assembler
        self._hessian_form = derivative(derivative(added(lagrangian), states), states)
        self._value = assembler.compile(form, cost.name)
        self._gradient = assembler.compile(derivative(form, states), cost.name)
        self._hessian = assembler.compile(self._hessian_form, cost.name)
        self.sensors = [
            Observation(sensors, field, states, assembler, time_grid)
            for sensors, field in cost.sensors
        ]

    def value(self) -> float:
        """Return J."""
        return self._value.scalar() + sum(sensors.scalar() for sensors in self.sensors)

    def gradient(self) -> Array:
        """Return J_y."""
        return sum((sensors.vector() for sensors in self.sensors), self._gradient.vector())

    def convex_hessian(self, options: Options) -> Hessian:
        """Return the Hessian of a quadratic cost, which must be convex, with its proof if any."""
        hessian = Hessian(self._hessian_matrix(), self._assembler)
        if hessian.matrix is not None:
            hessian.proved = self._pointwise_test.holds() or is_semidefinite(
                hessian.matrix, self._assembler.unknowns, options
            )
        return hessian

    def lagrangian_hessian(self) -> Hessian:
        """Return the Hessian as it is, which need not be convex."""
        return Hessian(self._hessian_matrix(), self._assembler, convex=False)

    def stale(self) -> bool:
        """Return whether the Hessian may have changed since it was last assembled."""
        return self._hessian.stale() or any(sensors.stale() for sensors in self.sensors)

    def _hessian_matrix(self) -> PETSc.Mat | None:
        """Return a new matrix; `None` for zero."""
        return summed([self._hessian.matrix(), *(sensors.matrix() for sensors in self.sensors)])

    @cached_property
    def _pointwise_test(self) -> PointwiseTest:
        """The test of the integrals. Sensors need none, since their weights are not negative."""
        return PointwiseTest(self._hessian_form, self._assembler.jit)
