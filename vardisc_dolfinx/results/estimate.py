"""The estimate of the discretization error that `ControlProblem.estimate` returns."""

from dataclasses import dataclass

from dolfinx import fem


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate of the distance to the optimum of the continuous problem.

    Attributes:
        error: The estimate of ‖u - ū‖ in L², over all controls and in their units.
        cells: A DG0 Function that shows where the error comes from. The squares of its values add
            up to the square of `error`.
    """

    error: float
    cells: fem.Function

    def __repr__(self) -> str:
        return f"Estimate(error={self.error:.3e})"
