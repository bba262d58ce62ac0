"""Errors for a control of a solution that is taken for a Function, or for UFL."""

from typing import TYPE_CHECKING, NoReturn

from ..errors import WrongAttribute, WrongOperand

_OF_FUNCTIONS = "x", "function_space", "ufl_shape", "ufl_element", "sub", "split", "copy", "dx"
_OF_PROJECTIONS = (
    "function", "l2_projection", "expr", "eval", "integral", "norm", "l2_error", "max_error",
    "plot",
)  # fmt: skip
_CURE = (
    "use its `.expr` in a form, its `.function` where a fem.Function is needed, and "
    "problem.evaluate(control) for its cost."
)


class NoFunction:
    """Tells the user what to take in place of a `Projection`."""

    def _refuse(self, *_: object) -> NoReturn:
        raise WrongOperand(f"A Projection is no UFL expression: {_CURE}")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __neg__ = __abs__ = _refuse

    def __str__(self) -> str:
        # UFL's own error, as in ufl.inner(control, v), shows this text.
        return f"{self!r} (in UFL, use its .expr or .function)"

    if not TYPE_CHECKING:  # The type checker would take every misspelt name for an attribute.

        def __getattr__(self, name: str) -> object:
            if name in _OF_FUNCTIONS:
                raise WrongAttribute(f"A Projection is no Function, and has no `{name}`: {_CURE}")
            return object.__getattribute__(self, name)


class NoSingleControl:
    """Tells the user to pick one entry of a control in time."""

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if name in _OF_FUNCTIONS + _OF_PROJECTIONS:
                raise WrongAttribute(
                    f"A control in time has no `{name}`, but a Projection for each interval: take "
                    f"control[n] or solution.at(t).control. Then {_CURE}"
                )
            return object.__getattribute__(self, name)
