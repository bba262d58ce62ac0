"""A linear-quadratic problem without constraints, which one run of Newton's method solves."""

from functools import partial

from ..controls.combined import ControlMap
from ..io.record import Record
from ..optimize.iterate import Iterate
from ..optimize.methods import METHODS
from ..optimize.prediction import predicted
from ..optimize.report import Observer
from ..optimize.settings import Settings
from ..results.solution import BaseSolution
from .base import Formulation
from .initial import Initial, initial_coefficients
from .solutions import Result


class LinearFormulation(Formulation[Result]):
    """The model is the problem itself, and any of the `METHODS` solves it."""

    def optimize(
        self, method: str, initial: Initial, settings: Settings, observe: Observer
    ) -> Iterate:
        """Read the present data, and return the last iterate of the method."""
        start = partial(self._first_iterate, self.model.update_with_controls(), initial, settings)
        return METHODS[method](start, settings, observe)

    def _first_iterate(
        self, control_map: ControlMap, initial: Initial, settings: Settings
    ) -> Iterate:
        model = self.model
        if settings.restart.newton is not None:
            return Iterate.resumed(model, control_map, settings.restart.newton)
        if settings.previous is not None and len(self.subspace):
            return predicted(Iterate(model, control_map, *settings.previous), self.subspace)
        if isinstance(initial, BaseSolution):
            return Iterate.of_adjoint(model, control_map, self._adjoint_of(initial, control_map))
        if initial is None:
            load = control_map.at(model.zeros()).load
        else:
            load = model.load_of(initial_coefficients(initial, control_map, self.system))
        return Iterate.of_load(model, control_map, load)

    def iterate_of(self, record: Record) -> Iterate:
        """Read the present data, and return the iterate that a record stands for."""
        self.model.update()
        change = self.system.free * (record.state - self.model.linearization_point)
        return Iterate(self.model, self._controls_of(record).control_map, change, record.adjoint)

    def can_resume(self, record: Record) -> bool:
        """Return whether the record has a state of Newton's method, for these boundary values."""
        if record.restart is None or record.restart.newton is None:
            return False
        return self._has_boundary_values(record.state)
