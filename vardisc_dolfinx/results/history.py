"""The steps of a solve, and how they print."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field

from ..io.container import JsonObject
from ..quadrature.law import SetSizes
from .controls import ControlSeries
from .tables import html_table


@dataclass(frozen=True)
class Step:
    """One iterate. Iteration 0 is the start.

    Attributes:
        iteration: The number of steps so far.
        error_bound: The bound of ‖u - ū_h‖. It is infinite in a round that cannot be the last.
        step_length: The length of the step that led here.
        cg_iterations: The iterations of CG in that step.
        pde_solves: The state and adjoint solves since the previous iterate.
        sets: For each control, the sizes of its active and inactive sets.
        controls: The controls. Only a callback gets them; `history` does not keep them.
        norm: ‖u‖, over all controls.
        objective: That of the controls. In a nonlinear problem, it is that of the last controls
            for which the state equation was solved. It is NaN where it would cost a further solve.
        violation: The largest excess of a constrained quantity over its bounds.
        round: From 1 on, the round of the augmented Lagrangian method or of a continuation;
            0 without either.
        progress: A guess of how far the call has come, from 0 to 1, which never falls. Only a
            callback gets it.
    """

    iteration: int
    error_bound: float
    step_length: float
    cg_iterations: int
    pde_solves: int
    sets: tuple[SetSizes, ...]
    controls: tuple[ControlSeries, ...] = field(default=(), repr=False, compare=False)
    norm: float = 0.0
    objective: float = field(default=math.nan, compare=False)  # NaN equals nothing.
    violation: float = 0.0
    round: int = 0
    progress: float = field(default=0.0, repr=False, compare=False)

    def _entries(self, with_rounds: bool) -> dict[str, str]:
        """Return each number as text, by its name. One that is not known is a dash."""

        def shown(value: float, digits: int) -> str:
            return f"{value:.{digits}e}" if math.isfinite(value) else "-".rjust(digits + 6)

        entries = {
            "step": f"{self.iteration:3d}",
            "round": f"{self.round:2d}",
            "objective": shown(self.objective, 8),
            "violation": shown(self.violation, 1),
            "bound": shown(self.error_bound, 2),
            "length": f"{self.step_length:<7.3g}",
            "CG": f"{self.cg_iterations:3d}",
            "PDE solves": f"{self.pde_solves:3d}",
            "sets": "; ".join(map(shares, self.sets)),
        }
        if not with_rounds:
            del entries["round"], entries["violation"]
        return entries

    def __str__(self) -> str:
        return "  ".join(f"{name} {text}" for name, text in self._entries(self.round > 0).items())


class History(tuple[Step, ...]):
    """A tuple of `Step`s that prints as a table."""

    def __repr__(self) -> str:
        return "\n".join(map(str, self))

    def _repr_html_(self) -> str:
        with_rounds = any(step.round for step in self)
        entries = [step._entries(with_rounds) for step in self]
        return html_table([list(entries[0]), *(list(each.values()) for each in entries)])


def encode_history(history: Sequence[Step]) -> list[JsonObject]:
    """Return the numbers of each step, as a file holds them."""
    encoded: list[JsonObject] = []
    for step in history:
        numbers = dict(vars(step))
        del numbers["controls"], numbers["progress"]
        encoded.append(numbers | {"sets": [astuple(sizes) for sizes in step.sets]})
    return encoded


def decode_history(steps: Sequence[JsonObject]) -> History:
    """Return the history that `encode_history` has taken apart."""
    return History(
        Step(**{**step, "sets": tuple(SetSizes(*sizes) for sizes in step["sets"])})
        for step in steps
    )


def shares(sets: SetSizes) -> str:
    """Return the sizes of a control's sets in per cent, as text."""
    sizes = vars(sets)
    return ", ".join(f"{100 * x / sum(sizes.values()):.1f} % {k}" for k, x in sizes.items() if x)
