"""The messages of a failed solve. They name only the cures that are not yet in use."""

from ..errors import Breakdown
from ..optimize.iterate import Iterate
from .request import Request


def out_of_steps_message(request: Request, last: Iterate | None) -> str:
    """Return the message for a run that took all its steps. `last` is its last iterate, if any."""
    if last is None:
        return request.out_of_steps
    return f"{request.out_of_steps} You may go on from here with solve(initial=error.solution)."


def breakdown_message(error: Breakdown, request: Request, last: Iterate | None) -> str:
    """Return the cause of a breakdown, with each cure that may help."""
    cures = []
    if error.of_method and request.method != "newton":
        cures.append('use method="newton"')
    if error.cure:
        cures.append(error.cure)
    if last is not None and not last.model.hierarchy().operator.direct:
        cures.append("choose a more exact solver in `petsc_options`")
    elif request.settings.options.given:
        cures.append("try it without `petsc_options`")
    return f"{error.cause}: {', or '.join(cures)}." if cures else f"{error.cause}."
