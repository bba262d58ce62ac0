"""One quadrature rule for each integral, which all forms derived from it share.

UFL estimates a degree for each form on its own. A residual and its derivative would then get
different rules, and K y - f would not be the user's `F`.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.utils.sorting import canonicalize_metadata

from ..aliases import Metadata, SubdomainData, SubdomainId
from .degree import degree_in_space, polynomial_degree

# Where an integral is taken: its mesh, its kind of measure, and its tag.
Region: TypeAlias = tuple[ufl.Mesh, str, SubdomainId]

# From this degree on, the default rule has more than one point.
_SEVERAL_POINTS = 2


def with_fixed_rules(form: ufl.Form) -> ufl.Form:
    """Return the form in which each integral names the rule that the form compiler would pick.

    The derivatives in `form` must be expanded. The compiler adds up the integrals that have one
    region and the same metadata, and picks one rule for their sum.
    """
    groups: dict[Hashable, list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        tags = integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else (tags,):
            region = integral.ufl_domain(), integral.integral_type(), tag
            groups[region, _rule_key(integral)].append(integral.reconstruct(subdomain_id=tag))
    fixed = []
    for integrals in groups.values():
        rule = _compilers_rule(integrals)
        fixed += [integral.reconstruct(metadata=rule) for integral in integrals]
    return ufl.Form(fixed)


def _compilers_rule(integrals: list[ufl.Integral]) -> Metadata:
    """Return the rule that the form compiler would pick for the sum of these integrals."""
    metadata = dict(integrals[0].metadata())
    for element in (e for integral in integrals for e in extract_elements(integral)):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            custom = {"quadrature_points": points, "quadrature_weights": weights}
            return metadata | custom | {"quadrature_rule": "custom"}
    if metadata.get("quadrature_degree", -1) < 0:
        estimate = max(np.max(estimate_total_polynomial_degree(i.integrand())) for i in integrals)
        metadata["quadrature_degree"] = int(estimate + _volume_degree(integrals[0]))
    return metadata


def with_exact_rules(form: ufl.Form) -> ufl.Form:
    """Return the form with its fixed rules raised until they are exact for its polynomial factors.

    A vertex or a custom rule gives way to the default one, unless a quadrature element needs it.
    """
    raised = []
    for integral in form.integrals():
        metadata = dict(integral.metadata())
        if not any(element.has_custom_quadrature for element in extract_elements(integral)):
            volume = _volume_degree(integral)
            needed = polynomial_degree(integral.integrand(), integral.ufl_domain()) + volume
            fixed_points = metadata.get("quadrature_rule") in ("vertex", "custom")
            if fixed_points or metadata["quadrature_degree"] < needed:
                metadata = {"quadrature_degree": needed}
        raised.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(raised)


def with_cheapest_rules(form: ufl.Form) -> ufl.Form:
    """Return the same form, with a lower rule wherever that one is exact too.

    The Hessian of `(y - target)**2` thus does not pay for the rule that the target needs.
    """
    groups: dict[tuple[Region, Hashable], list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        groups[_region(integral), _rule_key(integral)].append(integral)
    rule_counts = Counter(region for region, _ in groups)
    lowered = []
    for (region, _), integrals in groups.items():
        metadata = dict(integrals[0].metadata())
        default = metadata.get("quadrature_rule", "default") == "default"
        if default and integrals[0].ufl_domain().is_piecewise_linear_simplex_domain():
            # Beside another rule, one of a single point would cost a further compiled piece.
            least = _SEVERAL_POINTS if rule_counts[region] > 1 else 0
            needed = max(least, *(degree_in_space(i.integrand()) for i in integrals))
            if needed < metadata.get("quadrature_degree", -1):
                metadata["quadrature_degree"] = int(needed)
        lowered += [integral.reconstruct(metadata=metadata) for integral in integrals]
    return ufl.Form(lowered)


def compilable_pieces(form: ufl.Form) -> list[ufl.Form]:
    """Return forms that add up to `form`, and that DOLFINx compiles correctly.

    It takes one mesh for a form, and reads one set of tags for each kind of measure. Where a rule
    of one point shares its region with another rule, FFCx uses values at that point for both. So
    in a region with several rules, each that may have such values gets a form of its own.
    """
    # For each mesh and kind of measure, the distinct sets of tags by their `id`.
    tag_sets: dict[tuple[ufl.Mesh, str], dict[int, SubdomainData]] = defaultdict(dict)
    rules: dict[Region, set[Hashable]] = defaultdict(set)
    for integral in form.integrals():
        rules[_region(integral)].add(_rule_key(integral))
        if _is_tagged(integral):
            tags = integral.subdomain_data()
            tag_sets[integral.ufl_domain(), integral.integral_type()][id(tags)] = tags

    pieces: dict[Hashable, list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        known = tag_sets[integral.ufl_domain(), integral.integral_type()]
        # An integral without a tag joins the first set of tags, and must carry it too.
        position = list(known).index(id(integral.subdomain_data())) if _is_tagged(integral) else 0
        tags = list(known.values())[position] if known else None
        may_share = len(rules[_region(integral)]) == 1 or _has_several_points(integral)
        own_rule = None if may_share else _rule_key(integral)
        key = integral.ufl_domain(), position, own_rule
        pieces[key].append(_with_tags(integral, tags))
    return [ufl.Form(integrals) for integrals in pieces.values()]


def _with_tags(integral: ufl.Integral, tags: SubdomainData) -> ufl.Integral:
    """Return the integral with these tags. For `None`, `reconstruct` would keep the old ones."""
    domain, kind, tag = _region(integral)
    others = integral.extra_domain_integral_type_map()
    return ufl.Integral(integral.integrand(), kind, domain, tag, integral.metadata(), tags, others)


def _region(integral: ufl.Integral) -> Region:
    return integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()


def _rule_key(integral: ufl.Integral) -> Hashable:
    """Return a key that is equal for integrals with the same metadata."""
    return canonicalize_metadata(integral.metadata())


def _is_tagged(integral: ufl.Integral) -> bool:
    """Return whether the measure names tags, as `dx(3)` does, and is not taken "everywhere"."""
    return not isinstance(integral.subdomain_id(), str)


def _volume_degree(integral: ufl.Integral) -> int:
    """Return the degree that UFL estimates for the volume element of the measure."""
    _, degree = compute_integrand_scaling_factor(integral)
    return int(np.max(degree))


def _has_several_points(integral: ufl.Integral) -> bool:
    """Return whether the rule is the default one, and names no degree that one point serves."""
    metadata = integral.metadata()
    default = metadata.get("quadrature_rule", "default") == "default"
    return default and not 0 <= metadata.get("quadrature_degree", -1) < _SEVERAL_POINTS
