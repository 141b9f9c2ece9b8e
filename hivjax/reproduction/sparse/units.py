"""Units for the infected states in which their flows are alike, so that one tolerance suits them all.

Beside counts of people, a share of needles has entries in F and V that go as N and as 1/N. R0 is the same in any units.
"""

from collections.abc import Sequence

import numpy as np

from hivjax.engine.simd.functions.array_functions import OfVectors

_SWEEPS = 8
_GRAIN = 8  # bits. Powers of two round nothing, and arrays that are nearly alike are left as they are


def balanced_units(products: Sequence[OfVectors], probe: np.ndarray, arrays: Sequence[slice]) -> np.ndarray:
    """By [state, lane], the same within each of the `arrays`. It is Osborne's balancing of the flows between those."""
    units, count = np.ones(probe.shape), len(arrays)
    if count == 1:
        return units
    flows, powers = np.zeros((count, count, probe.shape[1])), np.zeros((count, probe.shape[1]))
    for column, place in enumerate(arrays):
        (x := np.zeros(probe.shape))[place] = probe[place]
        image = np.sum([np.abs(product(x=x)) for product in products], axis=0)
        flows[:, column] = [image[it].max(axis=0, initial=0.0) for it in arrays]
        flows[column, column] = 0.0
    flows = np.log2(flows)
    for index in list(range(count)) * _SWEEPS:
        middle = ((flows[index] + powers).max(axis=0) - (flows[:, index] - powers).max(axis=0)) / 2
        powers[index] = np.where(np.isfinite(middle), middle, powers[index])
    for place, power in zip(arrays, powers - powers[0], strict=True):
        units[place] = 2 ** (_GRAIN * np.trunc(power / _GRAIN))
    return units


def in_units(product: OfVectors, given: np.ndarray, found: np.ndarray) -> OfVectors:
    """The product of one vector in the units `given`, with its result in the units `found`."""
    if (given == 1).all() and (found == 1).all():
        return product
    return lambda **vector: product(**{name: it * given for name, it in vector.items()}) / found
