"""One number's unconstrained scale: itself, its log or its logit."""

from typing import Any

import numpy as np
from scipy import special

from epgraph.arrays import Array, namespace

Range = str | tuple[float, float]
""""real", "positive", "unit", or a finite lower bound and any upper one."""

# Beyond these, exp and expit no longer give distinct numbers inside the domain.
_FARTHEST = {"positive": 300.0, "unit": 36.0}


def standard_form(domain: Range) -> tuple[str, float, float]:
    """The named domain that this is a stretch of, with its origin and unit."""
    if isinstance(domain, str):
        return domain, 0.0, 1.0
    low, high = domain
    return ("positive", low, 1.0) if high == np.inf else ("unit", low, high - low)


def transformed(free: Any, domain: Range) -> tuple[Any, Any]:
    """NumPy's or JAX's real numbers mapped into a domain by exp or expit, and the log Jacobian."""
    xp, functions = namespace(free)
    if domain == "real":
        return free, xp.broadcast_to(0.0, free.shape)
    if domain == "positive":
        return xp.exp(free), free
    if domain == "unit":
        return functions.expit(free), -abs(free) - 2 * xp.log1p(xp.exp(-abs(free)))
    named, origin, unit = standard_form(domain)
    x, log_jacobian = transformed(free, named)
    return origin + unit * x, log_jacobian + np.log(unit)


def constrained(free: Array, domain: Range) -> tuple[Array, Array]:
    """`transformed`, with no weight on the points that rounding would put on the domain's edge."""
    if domain == "real":
        return transformed(free, domain)
    if isinstance(domain, str):
        inside = np.clip(free, -_FARTHEST[domain], _FARTHEST[domain])
    else:
        named, origin, unit = standard_form(domain)
        nearest = -np.log(1e-15 * (1 + abs(origin) / unit))
        inside = np.clip(free, -nearest, nearest if named == "unit" else _FARTHEST[named])
    x, log_jacobian = transformed(inside, domain)
    return x, np.where(inside == free, log_jacobian, -np.inf)


def unconstrained(x: Array, domain: Range) -> Array:
    """The inverse of `constrained`."""
    if domain == "real":
        return x
    named, origin, unit = standard_form(domain)
    x = x if isinstance(domain, str) else (x - origin) / unit
    with np.errstate(divide="ignore"):
        free = np.log(x) if named == "positive" else special.logit(x)
    return np.clip(free, -_FARTHEST[named], _FARTHEST[named])
