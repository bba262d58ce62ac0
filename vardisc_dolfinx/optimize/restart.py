"""The state of each algorithm: what it needs to go on where it has stopped.

A checkpoint holds the fields that are marked as `Stored`. io/restart_format.py writes and reads
them all by those marks, so a new field or algorithm needs no code there. The keys belong to the
stored format and never change. A field that is added later needs a default, for older files.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Annotated

from ..arrays import Array


class Kind(Enum):
    """How a field is stored."""

    #: Numbers that all ranks know, perhaps in lists.
    NUMBERS = auto()
    #: A distributed vector that vanishes at the Dirichlet entries, whichever those now are.
    HOMOGENEOUS_VECTOR = auto()
    #: A distributed vector that is read as it was written.
    VECTOR = auto()
    #: A list of those.
    VECTORS = auto()


@dataclass(frozen=True)
class Stored:
    """The mark of a field that a checkpoint holds under this key."""

    key: str
    kind: Kind = Kind.NUMBERS


@dataclass(frozen=True, eq=False)
class NewtonState:
    """The state of Newton's method on a linear-quadratic problem.

    Attributes:
        state: y of the last `Iterate`.
        adjoint: Its p.
        paired: Whether p is the adjoint of y.
        change: The size of the step that led there, in the control's norm; infinite if damped.
    """

    state: Annotated[Array, Stored("state", Kind.HOMOGENEOUS_VECTOR)]
    adjoint: Annotated[Array, Stored("adjoint", Kind.HOMOGENEOUS_VECTOR)]
    paired: Annotated[bool, Stored("paired")]
    change: Annotated[float, Stored("change")]


@dataclass(frozen=True)
class LineSearchState:
    """What decides whether the line search gives way to continuation in alpha.

    Attributes:
        steps: The number of Newton steps so far.
        largest_relative_bound: The largest error bound so far, over ‖u‖. It is near ‖H‖ / alpha.
        short: Whether the last step was short.
    """

    steps: Annotated[int, Stored("steps")]
    largest_relative_bound: Annotated[float, Stored("excess")]
    short: Annotated[bool, Stored("short")]


@dataclass(frozen=True)
class ContinuationState:
    """The state of a continuation.

    Attributes:
        parameter: That of the problem which is being solved, such as the factor on alpha.
    """

    parameter: Annotated[float, Stored("stage")]


@dataclass(frozen=True, eq=False)
class SQPState:
    """The state of sequential quadratic programming.

    Attributes:
        linearization_point: The state of the nonlinear problem.
        adjoint: The adjoint there.
        control_cost: A bound of the cost of the controls.
        full_step: Whether the controls are those of the adjoint, as after a full step.
        damping: The weight of the proximal term in the next step.
        controls: Their coefficients. A file lacks them.
        unclipped: Those of their q, if they are a projection. A file may hold them beside this
            state. Otherwise its run goes on from the adjoint's controls.
        fingerprint: That of the bounds and the costs for which `controls` were found.
    """

    linearization_point: Annotated[Array, Stored("offset", Kind.VECTOR)]
    adjoint: Annotated[Array, Stored("adjoint", Kind.HOMOGENEOUS_VECTOR)]
    control_cost: Annotated[float, Stored("cost")]
    full_step: Annotated[bool, Stored("exact")]
    damping: Annotated[float, Stored("damping")] = 0.0
    controls: Array | None = None
    unclipped: Array | None = None
    fingerprint: bytes = b""


@dataclass(frozen=True)
class TrustRegionState:
    """The state of the trust-region method, beside the coefficients that its solution holds.

    Attributes:
        radius: That of the trust region; 0 before the first step.
    """

    radius: Annotated[float, Stored("radius")]


@dataclass(frozen=True, eq=False)
class AugmentedLagrangianState:
    """The state of the augmented Lagrangian method. Each field has an entry for each constraint.

    Attributes:
        multipliers: λ, each in a vector like the state.
        weights: The penalty weights γ.
        first_violations: The violations before the penalties took effect.
        last_residuals: The residuals of the last round, in units of their tolerances.
        gaps: By how much the bounds are moved, as `NodalBounds.lowered_by` takes it.
    """

    multipliers: Annotated[Sequence[Array], Stored("multiplier", Kind.VECTORS)]
    weights: Annotated[Sequence[float], Stored("weights")]
    first_violations: Annotated[Sequence[float], Stored("first")]
    last_residuals: Annotated[Sequence[float], Stored("last")]
    gaps: Annotated[Sequence[Sequence[float]], Stored("gaps")] = ()


@dataclass(frozen=True, eq=False)
class RestartState:
    """The states of the algorithms that were running. A new run has none.

    The innermost algorithm reports its own, and each one around it adds its own to that report.
    """

    newton: NewtonState | None = None
    line_search: LineSearchState | None = None
    continuation: ContinuationState | None = None
    sqp: SQPState | None = None
    trust_region: TrustRegionState | None = None
    augmented_lagrangian: AugmentedLagrangianState | None = None
