"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem

from .controls.box import SetSizes


@dataclass(frozen=True)
class Step:
    """One iterate. Iteration 0 is the start.

    Attributes:
        iteration: The number of steps so far.
        error_bound: The bound of ‖u - ū_h‖.
        step_length: Of the step that led here.
        cg_iterations: Of that step.
        pde_solves: The state and adjoint solves since the previous iterate.
        sets: For each control, the sizes of its active and inactive sets.
        controls: The controls. Only a callback gets them; `history` does not keep them.
    """

    iteration: int
    error_bound: float
    step_length: float
    cg_iterations: int
    pde_solves: int
    sets: tuple[SetSizes, ...]
    controls: tuple[Any, ...] = field(default=(), repr=False, compare=False)

    def __str__(self) -> str:
        sets = " | ".join(f"{s.lower:.4g} {s.inactive:.4g} {s.upper:.4g}" for s in self.sets)
        return (
            f"step {self.iteration:3d}  bound {self.error_bound:8.2e}  "
            f"length {self.step_length:<8.3g}  CG {self.cg_iterations:3d}  "
            f"PDE solves {self.pde_solves:3d}  lower/inactive/upper {sets}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The optimum. It keeps its own data, so later solves do not change it.

    Attributes:
        state: The state that the controls produce.
        adjoint: The adjoint that defines the controls.
        controls: One for each control of the problem: a `Projection`, or an array of amplitudes.
        objective: The value of `J` plus the controls' cost.
        error_bound: A bound of ‖u - ū_h‖, the L² distance to the exact optimum on this mesh.
        history: The start, and each step.
    """

    state: fem.Function
    adjoint: fem.Function
    controls: tuple[Any, ...]
    objective: float
    error_bound: float
    history: tuple[Step, ...]
    _alpha: float

    @property
    def control(self) -> Any:
        """The first control."""
        return self.controls[0]

    @property
    def iterations(self) -> int:
        """The number of Newton steps."""
        return self.history[-1].iteration

    def __repr__(self) -> str:
        solves = sum(step.pde_solves for step in self.history)
        lines = [
            f"{type(self).__name__} after {self.iterations} steps and {solves} PDE solves",
            f"  objective    {self.objective:.10g}",
            f"  error bound  {self.error_bound:.2e}",
        ]
        for i, s in enumerate(self.history[-1].sets):
            shares = [100 * x / (s.lower + s.inactive + s.upper) for x in vars(s).values()]
            text = "{:.1f} % at the lower bound, {:.1f} % free, {:.1f} % at the upper bound"
            lines.append(f"  control {i}    " + text.format(*shares))
        return "\n".join(lines)
