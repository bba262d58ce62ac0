"""Free PETSc's objects at the end of a block, or together with their owner.

Destroying a parallel object is collective, so it cannot be left to Python's garbage collector,
which runs at different times on different ranks.
"""

from typing import Protocol, Self, TypeVar


class Destroyable(Protocol):
    """An object of PETSc, or one of ours that holds some."""

    def destroy(self) -> object:
        """Free its memory. This is collective."""


Owned = TypeVar("Owned", bound=Destroyable | None)


class Scope:
    """Owns objects, and destroys them in reverse order when it ends.

    It ends with its `with` block, also after an error. An object that outlives a block keeps a
    Scope as an attribute, and ends it in its own `destroy`.
    """

    def __init__(self, *owned: Destroyable | None) -> None:
        self._owned = list(owned)

    @property
    def empty(self) -> bool:
        """Whether it owns nothing."""
        return not self._owned

    def own(self, owned: Owned) -> Owned:
        """Return the object, which now lasts until the scope ends. `None` is passed through."""
        self._owned.append(owned)
        return owned

    def release(self) -> "Scope":
        """Return a new scope that owns all that this one did.

        A constructor builds its parts in a `with` block, and calls this once it has succeeded.
        """
        owned, self._owned = self._owned, []
        return Scope(*owned)

    def destroy(self) -> None:
        """Destroy all objects. The scope is then empty, and can be used again."""
        while self._owned:
            owned = self._owned.pop()
            if owned is not None:
                owned.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()
