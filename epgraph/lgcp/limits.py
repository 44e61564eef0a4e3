"""The largest inputs that the point-process builders take. Larger ones are refused at once."""

from epgraph.errors import ModelError

MAX_EVENTS = 50_000_000
MAX_NODES = 5_000_000
MAX_STEPS = 100_000


def require_at_most(count: float, limit: int, what: str, way_out: str) -> None:
    """Raise `ModelError` if there would be more than `limit` of `what`."""
    if not count <= limit:
        raise ModelError(f"that makes {count:,.0f} {what}, and the limit is {limit:,}: {way_out}")


def positive(value: float, name: str, or_zero: bool = False) -> float:
    """`value` as a finite float above zero, or a `ModelError` that names it."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = float("nan")
    if not (0 < number < float("inf") or (or_zero and number == 0)):
        wanted = "zero or a positive number" if or_zero else "a positive number"
        raise ModelError(f"{name} must be {wanted}, not {value!r}")
    return number
