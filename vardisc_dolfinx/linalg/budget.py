"""Keep matrices while there is memory for them, and make the others again when they are needed.

Sweeps visit all of them in turn, so those that came first stay. Dropping the one that was used
longest ago would drop each just before its next use.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

from .scope import Destroyable

Value = TypeVar("Value", bound=Destroyable)


class Budget:
    """Some memory on each rank. Beyond it there is room for one more object, the `guest`.

    Attributes:
        left: The megabytes that are not taken, which is the same number on all ranks.
    """

    def __init__(self, megabytes: float) -> None:
        self.left = megabytes
        self.guest: Destroyable | None = None


class Budgeted(Generic[Value]):
    """An object that is kept, or else made whenever it is needed. All methods are collective.

    Attributes:
        value: The object, if it is at hand.
        remake: Returns it anew; `None` if it is kept.
    """

    def __init__(self, value: Value, budget: Budget | None = None, megabytes: float = 0.0) -> None:
        """Keep the object, and charge it to the budget even if that is spent."""
        self.value: Value | None = value
        self._budget = budget or Budget(0.0)
        self._budget.left -= megabytes
        self._megabytes = megabytes
        self.remake: Callable[[], Value] | None = None

    @classmethod
    def if_room(
        cls, value: Value, budget: Budget, megabytes: float, remake: Callable[[], Value]
    ) -> "Budgeted[Value]":
        """Return the object as a kept one if the budget has room, and otherwise as its guest."""
        if megabytes <= budget.left:
            return cls(value, budget, megabytes)
        guest = cls(value, budget)
        guest.remake = remake
        guest._send_guest_away()
        budget.guest = guest
        return guest

    def get(self) -> Value:
        """Return the object. Unless it is kept, it lasts until its budget has another guest."""
        if self.value is None:
            assert self.remake is not None
            self._send_guest_away()
            self.value, self._budget.guest = self.remake(), self
        return self.value

    def _send_guest_away(self) -> None:
        if self._budget.guest is not None:
            self._budget.guest.destroy()

    def destroy(self) -> None:
        """Free the object, and give its memory back to the budget."""
        value, self.value = self.value, None
        self._budget.left += self._megabytes
        self._megabytes = 0.0
        if self._budget.guest is self:
            self._budget.guest = None
        if value is not None:
            value.destroy()
