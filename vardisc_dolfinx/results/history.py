"""The steps of a solve, and how they print."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

from ..quadrature.law import SetSizes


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
        norm: ‖u‖, over all controls.
    """

    iteration: int
    error_bound: float
    step_length: float
    cg_iterations: int
    pde_solves: int
    sets: tuple[SetSizes, ...]
    controls: tuple[Any, ...] = field(default=(), repr=False, compare=False)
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
        heads = "step", "bound", "length", "CG", "PDE solves", "sets"
        rows = [
            (s.iteration, f"{s.error_bound:.2e}", f"{s.step_length:.3g}", s.cg_iterations,
             s.pde_solves, "; ".join(map(shares, s.sets)))
            for s in self
        ]  # fmt: skip
        return html_table([heads, *rows])


def shares(sets: SetSizes) -> str:
    """The sizes of a control's sets, in per cent."""
    sizes = vars(sets)
    return ", ".join(f"{100 * x / sum(sizes.values()):.1f} % {k}" for k, x in sizes.items() if x)


def text_table(title: str, rows: Sequence[tuple[str, str]]) -> str:
    """A title, and a line for each name and value."""
    return "\n".join([title, *(f"  {name:<12} {value}" for name, value in rows)])


def html_table(rows: Sequence[Sequence[Any]]) -> str:
    """A table whose first row is its head."""
    cells = [
        "".join(f"<{tag}>{escape(str(x))}</{tag}>" for x in row)
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    ]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"
