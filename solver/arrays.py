"""Array types, and the checks that turn a caller's values into them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]  # where there is a value for each link or simulated user
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Rule = tuple[str, Callable[[Floats], Bools]]

FINITE: Rule = ("a finite number", np.isfinite)
POSITIVE: Rule = ("above 0", lambda x: np.isfinite(x) & (x > 0))
NOT_NEGATIVE: Rule = ("0 or more", lambda x: np.isfinite(x) & (x >= 0))
BELOW_ONE: Rule = ("from 0 up to but not including 1", lambda x: (x >= 0) & (x < 1))
SHARE: Rule = ("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))


def or_unset(rule: Rule) -> Rule:
    """The same rule, with NaN allowed as "not given"."""
    return rule[0], lambda x: np.isnan(x) | rule[1](x)


def floats(name: str, values: ArrayLike, size: int, rule: Rule = FINITE) -> Floats:
    """A fresh array of `size` numbers that keep `rule`. A scalar is repeated."""
    array = np.asarray(values, np.float64)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} needs one value or {size}, but has shape {array.shape}")
    array = np.full(size, array)
    if len(broken := np.flatnonzero(~rule[1](array))):
        raise ValueError(f"{name}[{broken[0]}] is {array[broken[0]]}, but must be {rule[0]}")
    return array


def flags(name: str, values: ArrayLike, size: int) -> Bools:
    """A fresh array of `size` booleans. A scalar is repeated."""
    return floats(name, values, size, ("true or false", lambda x: (x == 0) | (x == 1))) > 0


def indices(name: str, values: ArrayLike, limit: int) -> Ints:
    """Whole numbers that index an array of `limit` items."""
    array = np.asarray(values)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be a flat array of whole numbers")
    if len(broken := np.flatnonzero((array < 0) | (array >= limit))):
        raise ValueError(f"{name}[{broken[0]}] is {array[broken[0]]}, outside 0 to {limit - 1}")
    return np.require(array, np.int64, ["C", "W"])  # other layouts would compile kernels anew


def starts(group: Ints, count: int) -> Ints:
    """Offsets of each of `count` groups in an array sorted by `group`, plus the end."""
    return np.concatenate([[0], np.cumsum(np.bincount(group, minlength=count))])
