"""The exceptions and the warnings of the library. Each is raised on all ranks at once."""

import sys
import warnings
from types import FrameType
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # The one import against the order of the layers: for the user's editor alone.
    from .results.solution import ParabolicSolution, Solution


class VardiscError(Exception):
    """Base of every error of this library."""


class InputError(VardiscError, ValueError):
    """An argument is invalid or not supported. The message names it and the cure."""


class WrongAttribute(InputError, AttributeError):
    """An object of ours is taken for a Function. `hasattr` still works as usual."""


class WrongOperand(InputError, TypeError):
    """An object of ours is taken for a UFL expression."""


class ConvergenceError(VardiscError, RuntimeError):
    """The solver did not reach its tolerance.

    Attributes:
        solution: The last iterate, with its own `error_bound` and `history`. It is `None` if
            the failure came before the first iterate.
    """

    def __init__(
        self, message: str, solution: "Solution | ParabolicSolution | None" = None
    ) -> None:
        super().__init__(message)
        self.solution = solution


class Breakdown(ConvergenceError):
    """A failure whose cures depend on what is in use. `solve` adds those that apply.

    Attributes:
        cause: What went wrong.
        cure: The cure that always applies, if there is one.
        of_method: Whether the failure may be one of a `method` other than the default.
    """

    def __init__(self, cause: str, cure: str = "", of_method: bool = False) -> None:
        super().__init__(f"{cause}: {cure}." if cure else f"{cause}.")
        self.cause = cause
        self.cure = cure
        self.of_method = of_method


class StepLimit(ConvergenceError):
    """A loop has taken all its steps. Only whoever set the limit knows its name and its cure."""


def warn(message: str) -> None:
    """Give a warning that points to the user's own line, however deep in the library it arises."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _is_internal(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _is_internal(frame: FrameType) -> bool:
    """Return whether a frame is one of this library, or of a `with` statement inside it."""
    return frame.f_globals.get("__name__", "").split(".")[0] in (__package__, "contextlib")
