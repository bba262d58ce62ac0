"""Names for the objects of UFL, Basix and DOLFINx that have no usable type, and for user data."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy.typing as npt
import ufl
from dolfinx import fem, mesh

from .arrays import Array

#: A UFL expression. Constants and Functions are expressions too.
Expr: TypeAlias = ufl.core.expr.Expr
#: A finite element as `basix.ufl` makes it. Their common base class is private.
UflElement: TypeAlias = Any
#: A finite element of Basix itself, which tabulates its basis.
BasixElement: TypeAlias = Any
#: An object of DOLFINx's C++ layer. Its class depends on the scalar type.
CppObject: TypeAlias = Any
#: The `subdomain_data` of a measure: MeshTags, a list of pairs (tag, entities), or `None`.
SubdomainData: TypeAlias = Any
#: The `subdomain_id` of a measure: a tag, several tags, or "everywhere".
SubdomainId: TypeAlias = int | tuple[int, ...] | str
#: The metadata of an integral, which names its quadrature rule.
Metadata: TypeAlias = dict[str, Any]
#: The maps between a mesh and its submeshes that `fem.form` takes.
EntityMaps: TypeAlias = Sequence[mesh.EntityMap]

#: A state or an adjoint: one Function, or the list of its blocks.
State: TypeAlias = fem.Function | list[fem.Function]
#: A number that the user gives.
ScalarData: TypeAlias = float | fem.Constant
#: Numbers that the user gives: one for all, or one for each. `None` is an absent one.
NumberData: TypeAlias = npt.ArrayLike | Expr | Sequence[float | Expr | None] | None
#: A function of space that the user gives: numbers, UFL, a callable of `x`, or a list of these.
FieldData: TypeAlias = (
    npt.ArrayLike | Expr | Callable[[Array], npt.ArrayLike] | Sequence["FieldData"] | None
)
