"""A problem whose controls are given by coefficients, which the trust-region method solves."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import EPS, Array
from ..controls.combined import ControlValues
from ..controls.given import GivenControl
from ..forms.blocks import added
from ..forms.slips import warn_of_loose_ends
from ..io.record import DISCRETIZED, ProblemDescription, Record
from ..linalg.options import Options
from ..models.discretized import DiscretizedControls
from ..models.system import System
from ..optimize.iterate import Iterate
from ..optimize.report import Observer
from ..optimize.settings import Settings
from ..optimize.trust_region.method import stationarity
from ..optimize.trust_region.reduced_cost import ReducedCost
from ..optimize.trust_region.rounds import TrustRegionRounds
from ..parallel import anywhere
from ..results.history import Step
from ..results.solution import BaseSolution
from ..spatial.layout import Layout
from .base import DataChanged, require_newton
from .constrained import ConstrainedFormulation
from .initial import Initial
from .prescribed import Prescribed
from .prescribed_coefficients import PrescribedCoefficients, coefficients_of
from .solutions import Result, SolutionType


class DiscretizedFormulation(ConstrainedFormulation[Result]):
    """The forms hold the controls as data. The reduced cost's derivatives come from UFL."""

    _model_is_exact = False

    def __init__(
        self, system: System, solutions: SolutionType[Result], quadratic: bool, options: Options
    ) -> None:
        """`quadratic` says whether the equations are linear and the cost is quadratic."""
        super().__init__(system, solutions)
        self._quadratic = quadratic
        self._options = options
        self._controls = DiscretizedControls(system)

    @property
    def control_layouts(self) -> list[Layout]:
        """That of each control's nodal values."""
        return [control.nodal_layout for control in self._controls.each]

    def optimize(
        self, method: str, initial: Initial, settings: Settings, observe: Observer
    ) -> Iterate:
        """Read the present data, and return the last iterate of the trust-region method."""
        require_newton(method, "a problem with discretized controls")
        controls = self._controls
        controls.read()
        self._warn_of_loose_ends()
        x = self._first_coefficients(initial)
        # The initial state, and so the first guess, may depend on the controls.
        self.system.equation.put_controls(controls.stand_ins(x, slice(1)))
        guess = self.solutions.nearest_state(initial) if isinstance(initial, BaseSolution) else None
        self._relinearized.update(guess)
        rounds = TrustRegionRounds(controls, x, self._quadratic, settings.options)
        return self._solve_rounds(self._relinearized, rounds, settings, observe)

    def _warn_of_loose_ends(self) -> None:
        """Warn of each smooth Dirichlet control that its bounds do not tie to the other `bcs`."""
        system, controls = self.system, self._controls
        statement = system.discretization.statement
        if not (statement.controlled_bcs and statement.bcs):
            return
        cost = added([objective.stated for objective in system.objectives])
        equal_bounds = controls.rows(1.0 * (controls.lower == controls.upper))
        for control, rows in zip(controls.each, equal_bounds, strict=True):
            (fixed,) = control.layout.functions("fixed")
            control.layout.put(rows[0], [fixed])
            warn_of_loose_ends(control.u, fixed, statement, cost, system.assembler)

    def _first_coefficients(self, initial: Initial) -> Array:
        """Return those of `initial`, or else of the reference, moved into the bounds."""
        controls = self._controls
        x = controls.reference
        if initial is not None:
            x = coefficients_of(initial, "initial", controls, self.system)
        for bound in (controls.lower, controls.upper):  # Interpolation may round a bound.
            x = np.where(abs(x - bound) <= 8 * EPS * abs(bound), bound, x)
        return np.clip(x, controls.lower, controls.upper)

    def prescribed(self, value: object, name: str, guess: Array | None) -> Prescribed:
        """Return the controls of the user's argument `name`, or for `None` the default start."""
        controls = self._controls
        controls.read()
        if value is None:
            x = self._first_coefficients(None)
        else:
            x = coefficients_of(value, name, controls, self.system)
        self.system.equation.put_controls(controls.stand_ins(x, slice(1)))  # For the first guess.
        return PrescribedCoefficients(self.system, controls, x)

    def read_cost_of_controls(self) -> None:
        """Read the controls' data anew."""
        self._controls.read()

    def _load_of(self, iterate: Iterate) -> Array:
        given = (u for u in iterate.control_map.operators if isinstance(u, GivenControl))
        x, state = np.concatenate([u.rows.ravel() for u in given]), self.model.linearization_point
        return self._controls.derivatives(x, state, iterate.adjoint).loads(x)[0]

    def _solution(self, values: ControlValues, change: Array, history: tuple[Step, ...]) -> Result:
        self.system.put_controls(values.coefficients())  # `J` may hold them.
        solution = super()._solution(values, change, history)
        given = [u for u in values.control_map.operators if isinstance(u, GivenControl)]
        coefficients = [
            (u.control.nodal_layout, np.array([u.control.nodal_values(row) for row in u.rows]))
            for u in given
        ]
        return replace(solution, _record=replace(solution._record, coefficients=coefficients))

    def description(self) -> ProblemDescription:
        """Return what a file's problem must share with this one. The words are stored in files."""
        description = super().description()
        return replace(description, controls=[DISCRETIZED + u for u in description.controls])

    def _controls_of(self, record: Record) -> ControlValues:
        """Return the controls with a record's coefficients."""
        x = self._coefficients_in(record)
        return self._controls.control_map(x, math.inf).at(record.adjoint)

    def _coefficients_in(self, record: Record) -> Array:
        """Read the controls' present data, and return the vector x of a record."""
        self._controls.read()
        return self._controls.from_file([rows for _, rows in record.coefficients])

    def check_record(self, record: Record) -> None:
        """Also raise if its controls lie outside the present bounds."""
        super().check_record(record)
        controls, x = self._controls, self._coefficients_in(record)
        if anywhere(self.comm, ((x < controls.lower) | (x > controls.upper)).any()):
            raise DataChanged("its control does not obey `lower` and `upper`")

    def iterate_of(self, record: Record) -> Iterate:
        """Return the iterate with a record's state, and the bound that its controls now have."""
        controls, x = self._controls, self._coefficients_in(record)
        self._relinearized.update(record.state)
        point = ReducedCost(self._with_fixed_multipliers(record), controls).start(x)
        iterate = point.iterate(stationarity(point, self._options))
        stored = self.system.free * (record.state - self.model.linearization_point)
        return iterate.with_state(stored)

    def data_sums(self, record: Record) -> list[float]:
        """Return the sums for a state beside the record's, at which `F` is not mere rounding."""
        return super().data_sums(replace(record, state=0.99 * record.state))

    def can_resume(self, record: Record) -> bool:
        """Return whether the record has a state of this method, for the present data."""
        has_state = record.restart is not None and record.restart.trust_region is not None
        return has_state and self._has_same_data(record)
