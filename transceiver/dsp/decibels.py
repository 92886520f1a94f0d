"""Power ratios in decibels."""

import math


def decibels(power_ratio: float, floor_db: float = -300.0) -> float:
    """Never below `floor_db`, so that silence stays a number that JSON can hold."""
    return max(10 * math.log10(power_ratio), floor_db) if power_ratio > 0 else floor_db
