"""Limits on what may be asked for, set well above real use, and the checks that apply them."""

import math
from numbers import Integral, Real

from pointsketch.sketches.base.errors import InputError

MAX_DIMENSION = 16_384
MAX_K = 10_000
MAX_SEED = 2**63 - 1
MAX_WEIGHT = 2**40
MIN_MEMORY = 50_000
MAX_MEMORY = 500_000_000
LEAST_EPSILON, MOST_EPSILON = 0.001, 0.5
MAX_TABLE_BYTES = 2**32
"""The most that the tables of one sketch take in RAM, where empty buckets take room too."""


def whole(name: str, value: object, least: int, most: int) -> int:
    """Return `value` if it is an integer from `least` to `most`; refuse it otherwise."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}")
    return int(value)


def positive(name: str, value: object) -> float:
    """Return `value` if it is a finite number above zero; refuse it otherwise."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above zero, not {value!r}")
    return float(value)


def at_least(name: str, value: object, least: float) -> float:
    """Return `value` if it is a finite number of at least `least`; refuse it otherwise."""
    if not isinstance(value, Real) or not least <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least {least:g}, not {value!r}")
    return float(value)


def check_epsilon(value: object) -> float:
    """Return `value` if a sketch can be sized for that relative error; refuse it otherwise."""
    if not isinstance(value, Real) or not LEAST_EPSILON <= float(value) <= MOST_EPSILON:
        raise InputError(
            f"epsilon must be a number from {LEAST_EPSILON} to {MOST_EPSILON}, not {value!r}"
        )
    return float(value)


def memory_for(dimension: int, memory: int | None, parts: int = 1) -> int:
    """The checked size of a sketch. By default a part gets 1/3 MB per column, from 8 to 48 MB."""
    if memory is None:
        return parts * min(max(dimension * 1_000_000 // 3, 8_000_000), 48_000_000)
    return whole("memory (in bytes)", memory, MIN_MEMORY, MAX_MEMORY)
