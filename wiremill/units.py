"""Amounts in words."""

import math


def size(count: float) -> str:
    power = min(int(math.log10(max(count, 1)) // 3), 5)
    value = count / 1000**power
    return f"{value:.{int(value < 10 and power > 0)}f} {' kMGTP'[power].strip()}B"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"
