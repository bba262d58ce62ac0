"""The numbers from which a solution can be made again, given its problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..arrays import Array
from ..optimize.restart import RestartState
from ..spatial.layout import Layout

#: The description of a discretized control begins with this.
DISCRETIZED = "discretized "


@dataclass(frozen=True)
class ProblemDescription:
    """What two problems must share for one to read the file of the other, beside their spaces.

    Attributes:
        controls: The kind and the shape of each control, in words.
        constraints: The kind of each constraint, in words.
        times: The stages of each interval; empty for a stationary problem.
    """

    controls: list[str]
    constraints: list[str]
    times: list[list[float]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """A solution as vectors of owned entries, and as numbers that all ranks know.

    Attributes:
        layout: That of one state.
        problem: The kind of problem.
        state: The state that the controls produce, with its boundary values.
        adjoint: The adjoint that defines the controls.
        linearization_point: If a control multiplies the state, the state that B belongs to.
        multipliers: Those of each constraint, in a vector like the state.
        control_norm: ‖u‖. With `control_cost`, it shows whether the adjoint still gives u.
        control_cost: The cost of u.
        saved_values: For each control, its amplitudes; `None` for a field, or if they vary in time.
        coefficients: For each control, a layout and a row for each of its stages. They are the
            nodal values of discretized controls, or in a checkpoint of SQP those of q.
        parameters: Further numbers that the controls depend on, by name.
        restart: The state of the algorithms, if the run is unfinished.
        data_sums: A few sums that show a change of the data on which `restart` depends.
    """

    layout: Layout
    problem: ProblemDescription
    state: Array
    adjoint: Array
    linearization_point: Array | None
    multipliers: Sequence[Array] = ()
    control_norm: float
    control_cost: float
    saved_values: Sequence[Array | None]
    coefficients: Sequence[tuple[Layout, Array]] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    restart: RestartState | None = None
    data_sums: Sequence[float] | None = None
