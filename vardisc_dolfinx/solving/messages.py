"""The message of a failed solve. It names only the cures that are not yet in use."""

from ..errors import Breakdown, ConvergenceError, StepLimit
from ..linalg.options import Options
from ..optimize.iterate import Iterate


def explained(
    error: ConvergenceError, method: str, limit: str, last: Iterate | None, options: Options
) -> str:
    """Return the message. `limit` is the one for too many steps, and `last` the last iterate."""
    if isinstance(error, StepLimit):
        resume = " You may go on from here with solve(initial=error.solution)."
        return limit + resume * (last is not None)
    if not isinstance(error, Breakdown):
        return str(error)
    cures = ['use method="newton"'] * (error.of_method and method != "newton")
    cures += [error.cure] * bool(error.cure)
    if last is not None and not last.model.hierarchy().operator.direct:
        cures.append("choose a more exact solver in `petsc_options`")
    elif options.given:
        cures.append("try it without `petsc_options`")
    return error.cause + (": " + ", or ".join(cures) if cures else "") + "."
