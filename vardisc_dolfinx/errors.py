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
