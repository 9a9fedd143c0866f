"""How a risk or a yield is written, so that the verdict and the report give the same figures."""

import math


def percent(share: float) -> str:
    """Write a share with three digits of whichever is smaller, it or its complement."""
    small = min(share, 1 - share)
    if 0 < share < 1e-5:
        return f"{share:.2e}"
    decimals = 2 - math.floor(math.log10(100 * small)) if small > 0 else 0
    return f"{100 * share:.{min(max(decimals, 1), 13)}f}%"
