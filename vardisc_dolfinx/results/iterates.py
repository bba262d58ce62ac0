"""The picture of the Newton iterates."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

from ..errors import InputError
from ..io.paths import PathLike
from ..io.refined import refine
from ..plotting.figures import picture
from ..plotting.style import Style
from ..plotting.subjects import Subject
from .history import Step
from .projection import Projection

if TYPE_CHECKING:
    import matplotlib.figure


def plot_iterates(
    steps: Sequence[Step], path: PathLike | None = None
) -> "matplotlib.figure.Figure | None":
    """Draw the Newton iterates of the first control, which jump at the borders of the sets.

    Args:
        steps: Consecutive `Step`s, as `solve(callback=steps.append)` collects them. Each but the
            first gives a panel.
        path: A .png, .pdf or .svg file to write.

    Returns:
        The matplotlib Figure on rank 0, and `None` on the others.
    """
    firsts = [u for step in steps for u in getattr(step, "controls", ())[:1]]
    controls = [u for u in firsts if isinstance(u, Projection)]
    if len(controls) < max(2, len(firsts)):
        raise InputError(
            "`steps` must hold two or more steps of a stationary Control: collect them with "
            "solve(callback=steps.append), since `history` keeps no controls."
        )
    field = controls[0]._field
    msh = controls[0].mesh
    subjects = []
    for k, (u, next_u) in enumerate(pairwise(controls), start=steps[1].iteration):
        iterate = refine(field, u._adjoint, next_u._adjoint).component(0)
        subjects.append(Subject(f"Newton iterate {k}", msh, (), [iterate], as_graph=True))
    return picture(msh.comm, subjects, path, Style())
