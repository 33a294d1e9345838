"""Numbers and lists as people read them."""

import math
from collections.abc import Sequence


def amount(value: float | None, digits: int = 4) -> str:
    """48,950 or 0.1235: whole numbers with thousands marks, and a few digits of small ones."""
    if value is None or not math.isfinite(value):
        return "none"
    rounded = float(f"{value:.{digits}g}")
    return f"{value:,.0f}" if 10 ** min(digits - 1, 3) <= abs(rounded) < 1e13 else f"{value + 0.0:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(items: Sequence[str], most: int = 6) -> str:
    """As in "a, b and c"."""
    shown = [*items[: most - 1], f"{len(items) - most + 1} more"] if len(items) > most else list(items)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
