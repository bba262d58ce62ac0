"""The exceptions that the library raises. Each is raised on all ranks at once."""

from typing import Any


class VardiscError(Exception):
    """Base of every error of this library."""


class InputError(VardiscError, ValueError):
    """An argument is invalid or not supported. The message names it and the cure."""


class ConvergenceError(VardiscError, RuntimeError):
    """The solver did not reach its tolerance.

    Attributes:
        solution: The last iterate, with its own `error_bound` and `history`. It is `None` if
            the failure came before the first iterate.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class Breakdown(ConvergenceError):
    """A failure whose cures depend on what is in use. `solve` adds those that apply.

    Attributes:
        cause: What went wrong.
        cure: The one that always applies.
        of_method: Whether the default method may not fail so.
    """

    def __init__(self, cause: str, cure: str = "", of_method: bool = False) -> None:
        super().__init__(f"{cause}: {cure}." if cure else f"{cause}.")
        self.cause, self.cure, self.of_method = cause, cure, of_method


class StepLimit(ConvergenceError):
    """A loop has taken all its steps. Only whoever set the limit knows its name and its cure."""
