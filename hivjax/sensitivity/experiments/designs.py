"""The points at which each method runs a model, in SALib's row order."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hivjax.errors import InputError, warn, whole_number
from hivjax.sampling.domain import Domain
from hivjax.sampling.marginal import Distribution

MOST_SOBOL_POINTS = 2**30
_MOST_SOBOL_DIMENSIONS = 21_201
_TAIL = 0.025
MAX_LEVELS = 1000


def points_at(domain: Domain, unit: np.ndarray) -> np.ndarray:
    """Points [row, parameter] at these quantiles of each distribution."""
    return np.column_stack(list(domain.values(unit).values()))


def factors_of(names: Sequence[str], groups: Mapping[str, Sequence[str]]) -> tuple[tuple[str, ...], np.ndarray]:
    """The groups in the order of their first members, and the number of each parameter's group."""
    label = {member: group for group, members in groups.items() for member in members}
    own = [label.get(name, name) for name in names]
    factors = tuple(dict.fromkeys(own))
    return factors, np.array([factors.index(group) for group in own])


def power_of_two(n: object, least: int, name: str = "n") -> int:
    """The number of Sobol points to use when `n` are asked for."""
    if (n := whole_number(name, n, least)) > MOST_SOBOL_POINTS:
        raise InputError(f"{name} is {n:,}, but a Sobol sequence has at most {MOST_SOBOL_POINTS:,} points; lower it")
    if (rounded := 1 << (n - 1).bit_length()) != n:
        warn(f"{name} = {n} is not a power of two, and only then are Sobol points balanced; {rounded} are used")
    return rounded


class SobolPoints:
    """One scramble of the Sobol sequence, drawn a piece at a time."""

    def __init__(self, dimensions: int, seed: int, replicate: int = 0) -> None:
        from scipy.stats import qmc

        if dimensions > _MOST_SOBOL_DIMENSIONS:
            raise InputError(f"Sobol points have at most {_MOST_SOBOL_DIMENSIONS:,} dimensions; vary fewer parameters")
        self._sequence = qmc.Sobol(dimensions, rng=np.random.default_rng([seed, replicate]))

    def up_to(self, total: int, most_at_once: int) -> Iterator[tuple[int, np.ndarray]]:
        """The points not yet drawn, in pieces, each with the number of its first point."""
        size = 1 << most_at_once.bit_length() - 1
        while (first := self._sequence.num_generated) < total:
            # Half a cell more keeps 0, where an unbounded distribution is infinite, out of the points.
            yield first, self._sequence.random(min(size, total - first)) + 0.5 / MOST_SOBOL_POINTS


def sobol_rows(a: np.ndarray, b: np.ndarray, factor: np.ndarray, second_order: bool) -> np.ndarray:
    """[row, run, parameter]: A, A with each factor from B in turn, (B with each from A,) and B."""
    own = np.arange(factor.max() + 1)[:, None] == factor
    none = np.zeros((1, len(factor)), bool)
    from_b = np.concatenate([none, own, *([~own] if second_order else []), ~none])
    return np.where(from_b, b[:, None], a[:, None])


def sobol_points(domain: Domain, unit: np.ndarray, factor: np.ndarray, second_order: bool) -> np.ndarray:
    a, b = (points_at(domain, half) for half in np.hsplit(unit, 2))
    return sobol_rows(a, b, factor, second_order).reshape(-1, len(factor))


def read_levels(levels: object) -> int:
    if (levels := whole_number("levels", levels, 2)) % 2:
        raise InputError(f"levels must be even, such as 4, so that all are visited equally often; not {levels}")
    if levels > MAX_LEVELS:
        raise InputError(f"levels must be at most {MAX_LEVELS:,}, not {levels:,}; 4 to 10 are usual")
    return levels


def morris_points(domain: Domain, factor: np.ndarray, n: int, levels: int, seed: int) -> np.ndarray:
    """`n` trajectories on a grid of quantiles. Each step moves one factor by half the levels."""
    rng, half, count = np.random.default_rng(seed), levels // 2, factor.max() + 1
    lower, rising = rng.integers(half, size=(n, 1, len(factor))), rng.random((n, 1, len(factor))) < 0.5
    turn = rng.permuted(np.tile(np.arange(count), (n, 1)), axis=1)[:, None, factor]
    moved = np.arange(count + 1)[:, None] > turn
    level = (lower + half * (moved == rising)).reshape(-1, len(factor))
    first, last = np.transpose([_grid_ends(distribution) for distribution in domain.space.values()])
    return points_at(domain, first + (last - first) * (level / (levels - 1)))


def _grid_ends(distribution: Distribution) -> tuple[float, float]:
    """The probabilities of the outer levels: the distribution's ends, but short of one that lies in a thin tail.

    Half of all runs are on the outer levels, so a far truncation would otherwise decide the ranking. With 2.5 % left
    out of each tail, a bell-shaped input has about the effect of a uniform one with the same variance.
    """

    def inset(probabilities: np.ndarray) -> float:
        outer, inner = np.abs(np.diff(distribution.ppf(probabilities)))
        return _TAIL if outer > 2 * inner else 0.0

    slices = _TAIL * np.arange(3)
    first, last = inset(slices), 1 - inset(1 - slices)
    if distribution.discrete and (usual := distribution.ppf(first)) == distribution.ppf(last):
        # One value would fill the grid, so its ends move to the middles of the rare values on either side.
        below, above = float(distribution.cdf(np.nextafter(usual, -np.inf))), 1 - float(distribution.cdf(usual))
        return below / 2 or first, 1 - above / 2 if above > 0 else last
    return first, last


def fast_frequency(n: int, harmonics: int) -> int:
    """The frequency of the parameter under study, on a curve of `n` points."""
    if n <= 4 * harmonics**2:
        raise InputError(
            f"n is {n}, but eFAST with {harmonics} harmonics needs at least {4 * harmonics**2 + 1}; raise n"
        )
    return (n - 1) // (2 * harmonics)


def fast_curves(count: int, n: int, harmonics: int, replicates: int, seed: int) -> Iterator[np.ndarray]:
    """Search curves [point, parameter] in the unit cube: for each replicate, one per parameter.

    Every parameter has its own phase, as in Saltelli et al. (1999). SALib's share one, which ties together
    the parameters that also share a frequency.
    """
    rng, fast = np.random.default_rng(seed), fast_frequency(n, harmonics)
    slow = _slow_frequencies(count - 1, fast // (2 * harmonics))
    for _ in range(replicates):
        for studied in range(count):
            turns = np.outer(np.arange(n) / n, np.insert(rng.permutation(slow), studied, fast)) + rng.random(count)
            yield np.clip(np.abs(2 * (turns % 1) - 1), 1e-12, 1 - 1e-12)


def _slow_frequencies(count: int, most: int) -> np.ndarray:
    """Primes first, since frequencies in a simple ratio tie their parameters together, and from the middle out.

    The lowest frequencies beat with aliases of the fast one, and the highest leak into its band.
    """

    def unsuitability(frequency: int) -> tuple[bool, float]:
        prime = frequency > 1 and all(frequency % divisor for divisor in range(2, math.isqrt(frequency) + 1))
        return not prime, abs(frequency - most / 2)

    nearest = range(max(most // 2 - 20 * count, 1), min(most // 2 + 20 * count, most) + 1)
    return np.resize(sorted(nearest, key=unsuitability), count)
