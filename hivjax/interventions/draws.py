"""The parameter draws on which scenarios and mixes are compared."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from hivjax.errors import InputError, require_memory, whole_number
from hivjax.model.inputs import Inputs, current_values, override, read_inputs
from hivjax.model.model import Model
from hivjax.model.types import Changes
from hivjax.sampling.domain import Domain
from hivjax.sampling.hypercube import Hypercube
from hivjax.sampling.keyed import read_seed
from hivjax.sampling.space import Ranges

# Any other seed gives an independent hypercube. This one is far from those that people choose.
_FRESH_SEED_MASK = 0x2545F4914F6CDD1D


def read_draws(given: Inputs, space: Ranges | None, n: int | None, seed: int, usual: int) -> Inputs:
    """A hypercube over `space`, the batch that is `given`, or both side by side. `usual` stands in for no `n`."""
    model, seed = given.model, read_seed(seed)
    n = None if n is None else whole_number("n", n)
    if space is None:
        if n is not None and given.size not in (None, n):
            raise InputError(f"n is {n:,}, but parameters holds {given.size:,} draws; leave out n, or pass fewer draws")
        return given
    domain = Domain(space, model, given.fixed)
    varied = {key: value for key, value in given.varied.items() if key not in domain.names}
    n = n or (given.size if varied else None) or usual
    require_memory(32.0 * n * (len(domain.names) + 4), f"drawing {n:,} samples", "lower n")
    return read_inputs(model, override(given.changes, Hypercube(domain, n, seed).rows()), constrained=False)


def read_search_and_fresh(
    given: Inputs, space: Ranges | None, n: int | None, seed: int, usual: int
) -> tuple[Inputs, Inputs]:
    """Draws to search on, and others to report on.

    A space gives two hypercubes. Draws that are given, such as a posterior's, are split in half at random.
    """
    draws = read_draws(given, space, n, seed, usual)
    if given.size is None:
        return draws, read_draws(given, space, n, read_seed(seed) ^ _FRESH_SEED_MASK, usual)
    if (size := draws.size or given.size) < 2:
        raise InputError("half of the draws in parameters are kept for checking, so give at least two, or no batch")
    order = np.random.default_rng(read_seed(seed)).permutation(size)
    return select(draws, order[::2]), select(draws, order[1::2])


def usual_values(draws: Inputs, keys: Sequence[str]) -> np.ndarray:
    """The values that scalars have with no lever moved, averaged over the first draws."""
    return current_values(select(draws, slice(100)), keys).mean(axis=0)


def select(draws: Inputs, rows: np.ndarray | slice) -> Inputs:
    return dataclasses.replace(draws, varied={key: value[rows] for key, value in draws.varied.items()})


def with_changes(draws: Inputs, model: Model, changes: Changes) -> Inputs:
    """The same draws for `model`, with single values on top. Nothing is checked."""
    kept = override(draws.changes, changes)
    varied = {key: value for key, value in draws.varied.items() if key in kept and key not in changes}
    return Inputs(model, {key: value for key, value in kept.items() if key not in varied}, varied)
