"""Latin hypercubes (McKay, Beckman and Conover 1979) in which any row can be computed alone."""

import numpy as np
import xarray as xr

from hivjax.errors import InputError, require_memory, whole_number
from hivjax.model.model import Model
from hivjax.model.types import GivenParameters
from hivjax.sampling import keyed
from hivjax.sampling.domain import CONSTRAINT_BLOCK, Columns, Domain, design_domain
from hivjax.sampling.space import Ranges
from hivjax.version import __version__

_BLOCK = 32_768  # rows at a time: long enough to hide NumPy's overhead, short enough to stay in cache
_MOST_REDRAWS = 200_000  # at the least feasible share allowed, no row of any design needs a fifth of this
_STRATA, _REDRAWS = 1, 2  # separate streams of random numbers


class Hypercube:
    """The `n` rows that a seed stands for. Nothing is computed until `rows`."""

    def __init__(self, domain: Domain, n: object, seed: object) -> None:
        self.domain, self.n, self.seed = domain, whole_number("n", n), keyed.read_seed(seed)
        if self.n > keyed.MAX_ROWS:
            raise InputError(f"n can be at most {keyed.MAX_ROWS:,}, not {self.n:,}")
        domain.require_feasible()
        domain.warn_if_correlations_shift()
        self._strata = keyed.Strata(self.n)
        self._keys = [keyed.derive_key(self.seed, _STRATA, column) for column in range(len(domain.names))]

    def rows(self, start: int = 0, stop: int | None = None) -> Columns:
        """Rows `start` up to `stop`, by input. They do not depend on which others are asked for."""
        stop = self.n if stop is None else min(stop, self.n)
        table = np.empty((len(self._keys), stop - start))
        for first in range(start, stop, _BLOCK):
            rows = np.arange(first, min(first + _BLOCK, stop))
            block = table[:, first - start :][:, : len(rows)]
            self._strata.fill(block, self._keys, rows)
            self.domain.copula.apply(block)
            values = self.domain.in_place(block)
            if self.domain.constrained:
                self._redraw(rows, values)
        return dict(zip(self.domain.names, table, strict=True))

    def _redraw(self, rows: np.ndarray, values: Columns) -> None:
        """Replace each row that breaks a constraint with the first of its own sequence of draws that does not."""
        key, tried = keyed.derive_key(self.seed, _REDRAWS), 0
        pending = np.flatnonzero(~self.domain.feasible(values))
        while pending.size:
            if tried > _MOST_REDRAWS:
                raise InputError(f"row {rows[pending[0]]:,} found no point that keeps the constraints; loosen them")
            each = max(min(CONSTRAINT_BLOCK // pending.size, 4 + tried), 1)  # a few rows try several draws at once
            draws = np.tile(np.arange(tried, tried + each), pending.size)
            candidates = self.domain.draw(key, np.repeat(rows[pending], each), draws)
            kept = self.domain.feasible(candidates).reshape(-1, each)
            found = kept.any(axis=1)
            chosen = np.flatnonzero(found) * each + kept.argmax(axis=1)[found]
            for name, column in values.items():
                column[pending[found]] = candidates[name][chosen]
            pending, tried = pending[~found], tried + each


def latin_hypercube(
    space: Ranges, n: int, *, seed: int = 0, model: Model | None = None, parameters: GivenParameters = None
) -> xr.Dataset:
    """`n` samples, with one in each of `n` equally likely strata of every input. Usable as `parameters=`.

    Correlations and constraints are kept, at the price of exact strata. With `model` (which a space from
    `Space.around` brings along), names and ranges are checked and the model's constraints are kept too, at the fixed
    `parameters`. The same space, `n` and `seed` give the same samples in every release.
    """
    cube = Hypercube(design_domain(space, model, parameters), n, seed)
    require_design_memory(cube.domain, cube.n)
    cube.domain.warn_if_start_is_assumed()
    return as_design(cube.rows(), design="latin_hypercube", seed=cube.seed)


def require_design_memory(domain: Domain, rows: int, copies: int = 1) -> None:
    size = 8.0 * rows * len(domain.names) * copies
    require_memory(size, f"a design of {rows:,} samples", "ask for fewer, or use hj.sweep with a store")


def as_design(values: Columns, **attributes: str | int) -> xr.Dataset:
    variables = {name: ("sample", column) for name, column in values.items()}
    return xr.Dataset(variables, attrs=dict(version=__version__, **attributes))
