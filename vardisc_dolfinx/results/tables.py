"""Tables, as text and for a notebook."""

from collections.abc import Sequence
from html import escape


def cost_rows(objective: float, state_cost: float, control_cost: float) -> list[tuple[str, str]]:
    """Return the name and the value of the objective, and of its two parts."""
    names = "objective", "state cost", "control cost"
    values = objective, state_cost, control_cost
    return [(name, f"{value:.10g}") for name, value in zip(names, values, strict=True)]


def text_table(title: str, rows: Sequence[tuple[str, str]]) -> str:
    """Return a title, and a line for each name and value."""
    return "\n".join([title, *(f"  {name:<12} {value}" for name, value in rows)])


def text_columns(rows: Sequence[Sequence[object]]) -> str:
    """Return a line for each row, with its entries in columns."""
    texts = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in texts)


def html_table(rows: Sequence[Sequence[object]]) -> str:
    """Return a table whose first row is its head."""
    lines = []
    for number, row in enumerate(rows):
        tag = "td" if number else "th"
        cells = "".join(f"<{tag}>{escape(str(entry))}</{tag}>" for entry in row)
        lines.append(f"<tr>{cells}</tr>")
    return "<table>" + "".join(lines) + "</table>"
