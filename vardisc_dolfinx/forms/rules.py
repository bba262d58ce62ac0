"""One quadrature rule for each integral, which all forms derived from it share.

UFL estimates a degree for each form on its own. A residual and its derivative would then get
different rules, and K y - f would not be the user's `F`.
"""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.utils.sorting import canonicalize_metadata

from .degree import degree_in_space, polynomial_degree


def with_fixed_rules(form: ufl.Form) -> ufl.Form:
    """The form, with expanded derivatives, in which each integral names the rule it would get.

    The form compiler adds up the integrals that have one region and the same metadata, and picks
    one rule for their sum.
    """
    groups: dict[Any, list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        tags = integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else (tags,):
            region = integral.ufl_domain(), integral.integral_type(), tag
            key = *region, canonicalize_metadata(integral.metadata())
            groups[key].append(integral.reconstruct(subdomain_id=tag))
    fixed = []
    for integrals in groups.values():
        rule = _rule(integrals)
        fixed += [integral.reconstruct(metadata=rule) for integral in integrals]
    return ufl.Form(fixed)


def _rule(integrals: list[ufl.Integral]) -> dict[str, Any]:
    metadata = dict(integrals[0].metadata())
    for element in (e for integral in integrals for e in extract_elements(integral)):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            custom = {"quadrature_points": points, "quadrature_weights": weights}
            return metadata | custom | {"quadrature_rule": "custom"}
    if metadata.get("quadrature_degree", -1) < 0:
        estimate = max(np.max(estimate_total_polynomial_degree(i.integrand())) for i in integrals)
        volume = np.max(compute_integrand_scaling_factor(integrals[0])[1])
        metadata["quadrature_degree"] = int(estimate + volume)
    return metadata


def with_exact_rules(form: ufl.Form) -> ufl.Form:
    """The form with fixed rules, raised where they are not exact for its polynomial factors."""
    raised = []
    for integral in form.integrals():
        metadata = dict(integral.metadata())
        if not any(element.has_custom_quadrature for element in extract_elements(integral)):
            volume = np.max(compute_integrand_scaling_factor(integral)[1])
            needed = polynomial_degree(integral.integrand(), integral.ufl_domain()) + int(volume)
            named = metadata.get("quadrature_rule") in ("vertex", "custom")
            if named or metadata["quadrature_degree"] < needed:
                metadata = {"quadrature_degree": needed}
        raised.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(raised)


def with_cheapest_rules(form: ufl.Form) -> ufl.Form:
    """The same form, with a lower rule wherever that one is exact too.

    The Hessian of `(y - target)**2` thus does not pay for the rule that the target needs.
    """
    groups: dict[Any, list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        groups[_region(integral), canonicalize_metadata(integral.metadata())].append(integral)
    regions, lowered = Counter(region for region, _ in groups), []
    for (region, _), integrals in groups.items():
        metadata = dict(integrals[0].metadata())
        gauss = metadata.get("quadrature_rule", "default") == "default"
        if gauss and integrals[0].ufl_domain().is_piecewise_linear_simplex_domain():
            least = 2 if regions[region] > 1 else 0  # This saves a piece in `pieces`.
            needed = max(least, *(degree_in_space(i.integrand()) for i in integrals))
            if needed < metadata.get("quadrature_degree", -1):
                metadata["quadrature_degree"] = int(needed)
        lowered += [integral.reconstruct(metadata=metadata) for integral in integrals]
    return ufl.Form(lowered)


def _region(integral: ufl.Integral) -> tuple[Any, ...]:
    return integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()


def pieces(form: ufl.Form) -> list[ufl.Form]:
    """Forms that add up to `form`, and that DOLFINx compiles correctly.

    It takes one mesh for a form, and reads one set of tags for each kind of measure. Where a rule
    of one point shares its region with another rule, FFCx uses values at that point for both. So
    in a region with several rules, each that may have such values gets a form of its own.
    """
    tags: dict[Any, dict[int, Any]] = defaultdict(dict)
    rules: dict[Any, set[Any]] = defaultdict(set)
    for integral in form.integrals():
        rules[_region(integral)].add(canonicalize_metadata(integral.metadata()))
        if not isinstance(integral.subdomain_id(), str):
            tags[_region(integral)[:2]][id(integral.subdomain_data())] = integral.subdomain_data()
    found: dict[Any, list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        known = tags[_region(integral)[:2]] or {0: None}
        untagged = isinstance(integral.subdomain_id(), str)
        k = 0 if untagged else list(known).index(id(integral.subdomain_data()))
        shares = len(rules[_region(integral)]) == 1 or _has_spread_points(integral)
        apart = None if shares else canonicalize_metadata(integral.metadata())
        tagged = integral.reconstruct(subdomain_data=[*known.values()][k])
        found[integral.ufl_domain(), k, apart].append(tagged)
    return [ufl.Form(integrals) for integrals in found.values()]


def _has_spread_points(integral: ufl.Integral) -> bool:
    """Return whether the rule is the default one, of a degree that needs several points."""
    metadata = integral.metadata()
    default = metadata.get("quadrature_rule", "default") == "default"
    return default and not 0 <= metadata.get("quadrature_degree", -1) <= 1
