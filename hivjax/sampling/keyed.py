"""Random numbers and permutations in which any element is computed alone, from a key and its index.

They are integer arithmetic written out here, because NumPy's generators may change between releases.
Changing any constant in this file changes every user's designs.
"""

import functools
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from hivjax.errors import whole_number

Bits = TypeVar("Bits", int, np.ndarray)
MAX_ROWS = 10**12

_MASK = 2**64 - 1
_GOLDEN = 0x9E3779B97F4A7C15
_SORTED_ROWS = 4096  # up to here a Feistel network's halves are too short to mix well


def read_seed(seed: object) -> int:
    return whole_number("seed", seed, minimum=0)


def derive_key(*parts: int) -> int:
    """A 64-bit key that depends on every part and on their order."""
    key = 0
    for part in parts:
        key = _mix(((key ^ part) + _GOLDEN) & _MASK)
    return key


def uniform(key: int, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """An independent number strictly between 0 and 1 for each pair of a row and a draw."""
    stream = _mix(rows.astype(np.uint64) * _GOLDEN + key)
    return ((_mix(stream + draws.astype(np.uint64) * _GOLDEN) >> 12) + 0.5) * 2.0**-52


class Strata:
    """Gives each of `n` rows its own stratum of (0, 1) and a random place within it, differently for each key.

    The strata are permuted by a four-round Feistel network on a rectangle of barely more than `n` cells. The few rows
    that land outside are permuted again until they are inside (Black and Rogaway 2002).
    """

    def __init__(self, n: int) -> None:
        self.n = n
        self._low_bits = n.bit_length() // 2
        self._height = -(-n >> self._low_bits)
        self._place_bits = min(31, 48 - n.bit_length())  # so that rounding never crosses into the next stratum

    def fill(self, unit: np.ndarray, keys: Sequence[int], rows: np.ndarray) -> None:
        """Write the points of `rows` into `unit`, as [key, row]."""
        # NumPy is twice as quick on 32-bit halves.
        high, low = (rows >> self._low_bits).astype(np.uint32), (rows & (2**self._low_bits - 1)).astype(np.uint32)
        noise = _mix(rows.astype(np.uint64) * _GOLDEN).astype(np.uint32)
        for points, key in zip(unit, keys, strict=True):
            place = _scramble(noise, _round_keys(key)[4])
            place >>= 32 - self._place_bits
            place |= 1  # never on a stratum's edge
            np.multiply(place.view(np.int32), 2.0**-self._place_bits, out=points)
            points += _by_sorting(key, self.n)[rows] if self.n <= _SORTED_ROWS else self._permute(key, high, low)
            points /= self.n

    def _permute(self, key: int, high: np.ndarray, low: np.ndarray) -> np.ndarray:
        keys = _round_keys(key)
        for low_key, high_key in (keys[0:2], keys[2:4]):
            change = _scramble(high, low_key)
            change >>= 32 - self._low_bits
            low = np.bitwise_xor(change, low, out=change)
            total = _scramble(low, high_key)
            total >>= 4
            total += high
            whole = total // self._height  # NumPy has vector code for // and none for %
            whole *= self._height
            high = np.subtract(total, whole, out=total)
        stratum = high.view(np.int32) * 2.0**self._low_bits
        stratum += low.view(np.int32)
        if (outside := np.flatnonzero(stratum >= self.n)).size:
            stratum[outside] = self._permute(key, high[outside], low[outside])
        return stratum


def _mix(x: Bits) -> Bits:
    """The finaliser of SplitMix64 (Steele, Lea and Flood 2014), on a Python integer or an array of uint64."""
    x = ((x ^ (x >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
    x = ((x ^ (x >> 27)) * 0x94D049BB133111EB) & _MASK
    return x ^ (x >> 31)


def _scramble(x: np.ndarray, key: int) -> np.ndarray:
    """A keyed 32-bit hash whose high bits are the best mixed."""
    x = x ^ key
    x *= 0x7FEB352D
    x ^= x >> 15
    x *= 0x846CA68B
    return x


@functools.lru_cache(maxsize=4096)
def _round_keys(key: int) -> tuple[int, ...]:
    return tuple(derive_key(key, index) >> 32 for index in range(5))


def _by_sorting(key: int, n: int) -> np.ndarray:
    return np.argsort(_mix(np.arange(n, dtype=np.uint64) * _GOLDEN + key)).astype(float)  # the hashes never tie
