"""The protocol that steady.py and transient.py share."""

from collections.abc import Iterator
from typing import Any, Protocol, TypeVar

from ..arrays import Array
from ..controls.combined import ControlMap, ControlValues
from ..results.history import Step
from ..results.solution import BaseSolution
from .discretization import Discretization
from .stationary import Stationary
from .time.system import TimeStepping

Result_co = TypeVar("Result_co", bound=BaseSolution, covariant=True)


class Horizon(Protocol[Result_co]):
    """What differs between a stationary problem and one in time."""

    discretization: Discretization

    @property
    def times(self) -> Any:
        """Those at which data is read, if any."""

    @property
    def intervals(self) -> int:
        """The number of time intervals; 0 for a stationary problem."""

    @property
    def model(self) -> Stationary | TimeStepping:
        """The state equation and the cost."""

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""

    def update(self, guess: Array | None) -> None:
        """Read the model's data, with a guess of the state if there is one."""

    def stand_at(self, state: Array, adjoint: Array) -> None:
        """Put the model at a point, for `read` and `solution` alone."""

    def boundary_values(self) -> Array:
        """Return the present ones at all times, and zero at the free entries."""

    def visits(self, state: Array) -> Iterator[object]:
        """Set the forms to each stage of a whole state in turn."""

    def read(self) -> ControlMap:
        """The controls' map for the present data, at the model's present point."""

    def nearest(self, initial: BaseSolution, name: str) -> Array:
        """The vector nearest to the "state" or the "adjoint" of an earlier solution."""

    def load_of(self, controls: Array) -> Array:
        """B u for controls with these coefficients."""

    def controls(self, values: ControlValues) -> tuple[Any, ...]:
        """The controls as the user gets them."""

    def solution(self, values: ControlValues, state: Array, history: tuple[Step, ...]) -> Result_co:
        """The solution with these controls and this change of the model's state."""
