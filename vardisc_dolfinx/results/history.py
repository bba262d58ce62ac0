"""The steps of a solve, and how they print."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from html import escape

from ..io.container import JsonObject
from ..quadrature.law import SetSizes
from .controls import ControlSeries


@dataclass(frozen=True)
class Step:
    """One iterate. Iteration 0 is the start.

    Attributes:
        iteration: The number of steps so far.
        error_bound: The bound of ‖u - ū_h‖.
        step_length: The length of the step that led here.
        cg_iterations: The iterations of CG in that step.
        pde_solves: The state and adjoint solves since the previous iterate.
        sets: For each control, the sizes of its active and inactive sets.
        controls: The controls. Only a callback gets them; `history` does not keep them.
        norm: ‖u‖, over all controls.
    """

    iteration: int
    error_bound: float
    step_length: float
    cg_iterations: int
    pde_solves: int
    sets: tuple[SetSizes, ...]
    controls: tuple[ControlSeries, ...] = field(default=(), repr=False, compare=False)
    norm: float = 0.0

    def __str__(self) -> str:
        sets = " | ".join(
            f"{s.lower:.4g} {s.inactive:.4g} {s.upper:.4g}"
            + (f" zero {s.zero:.4g}" if s.zero else "")
            for s in self.sets
        )
        return (
            f"step {self.iteration:3d}  bound {self.error_bound:8.2e}  "
            f"length {self.step_length:<8.3g}  CG {self.cg_iterations:3d}  "
            f"PDE solves {self.pde_solves:3d}  lower/inactive/upper {sets}"
        )


class History(tuple[Step, ...]):
    """A tuple of `Step`s that prints as a table."""

    def __repr__(self) -> str:
        return "\n".join(map(str, self))

    def _repr_html_(self) -> str:
        rows: list[Sequence[object]] = [("step", "bound", "length", "CG", "PDE solves", "sets")]
        for step in self:
            bound, length = f"{step.error_bound:.2e}", f"{step.step_length:.3g}"
            sets = "; ".join(map(shares, step.sets))
            rows.append((step.iteration, bound, length, step.cg_iterations, step.pde_solves, sets))
        return html_table(rows)


def encode_history(history: Sequence[Step]) -> list[JsonObject]:
    """Return the numbers of each step, as a file holds them."""
    encoded: list[JsonObject] = []
    for step in history:
        numbers = {name: value for name, value in vars(step).items() if name != "controls"}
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


def text_table(title: str, rows: Sequence[tuple[str, str]]) -> str:
    """Return a title, and a line for each name and value."""
    return "\n".join([title, *(f"  {name:<12} {value}" for name, value in rows)])


def html_table(rows: Sequence[Sequence[object]]) -> str:
    """Return a table whose first row is its head."""
    lines = []
    for number, row in enumerate(rows):
        tag = "td" if number else "th"
        cells = "".join(f"<{tag}>{escape(str(entry))}</{tag}>" for entry in row)
        lines.append(f"<tr>{cells}</tr>")
    return "<table>" + "".join(lines) + "</table>"
