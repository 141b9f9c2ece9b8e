"""A checked sweep, cut into chunks that can each be run alone, in any order and on any machine."""

import dataclasses
import json
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from hivjax.engine.options import Options
from hivjax.engine.problem import Runs
from hivjax.engine.result_attributes import attributes
from hivjax.model.model import Model
from hivjax.progress import progress
from hivjax.runs.runner import Runner
from hivjax.sampling.domain import Columns
from hivjax.sampling.hypercube import Hypercube
from hivjax.sampling.space import Space
from hivjax.sweeps.cluster import map_tasks

T = TypeVar("T")

_MOST_ROWS = 65_536
_FEWEST_ROWS = 2048
_NUMBERS_PER_CHUNK = 2**22
_FEWEST_CHUNKS = 16


@dataclasses.dataclass(frozen=True)
class Chunk:
    index: int
    inputs: Columns
    runs: Runs


class ChunkedSweep:
    def __init__(
        self, model: Model, space: Any, n: int, times: Any, parameters: Any, outputs: Any, seed: int, options: Options
    ) -> None:
        self.runner = runner = Runner.read(model, times, parameters, outputs, options, Space(space))
        self.domain = runner.domain
        self.cube = Hypercube(self.domain, n, seed)
        self.n, self.seed = self.cube.n, self.cube.seed
        self.chunk_size = chunk_size(self.n, runner.numbers_per_run + len(self.domain.names))

    @property
    def indices(self) -> range:
        return range(-(-self.n // self.chunk_size))

    def rows(self, index: int) -> slice:
        return slice(index * self.chunk_size, min((index + 1) * self.chunk_size, self.n))

    def attributes(self, runs: Runs) -> dict[str, object]:
        usual = attributes(self.runner.options, runs, self.seed)
        return dict(model=self.runner.model.name, **usual, space=json.dumps(self.domain.space.describe()))

    def each(
        self, finish: Callable[[Chunk], T], client: object, indices: Sequence[int] | None = None
    ) -> Generator[T, None, None]:
        """`finish(chunk)` for each chunk in order, done in the process that ran the chunk."""
        indices = self.indices if indices is None else indices
        if client is None:
            results = self._overlapped(finish, indices)
        else:
            results = map_tasks(lambda index: finish(self._run(index, self._sample(index))), indices, client)
        with progress("Sweeping", len(self.indices)) as advance:
            advance(len(self.indices) - len(indices))
            for result in results:
                advance(1)
                yield result

    def _sample(self, index: int) -> Columns:
        rows = self.rows(index)
        return self.cube.rows(rows.start, rows.stop)

    def _run(self, index: int, inputs: Columns) -> Chunk:
        return Chunk(index, inputs, self.runner.run(self.runner.varying(inputs), quiet=True))

    def _overlapped(self, finish: Callable[[Chunk], T], indices: Sequence[int]) -> Iterator[T]:
        """While one chunk runs, the last is finished and the next is sampled. Runs stay here, to hear Ctrl-C."""
        ahead = self.runner.options.thread_count > 1
        with ThreadPoolExecutor(2) as pool:
            sampling, finishing = None, None
            for position, index in enumerate(indices):
                inputs = self._sample(index) if sampling is None else sampling.result()
                if ahead and position + 1 < len(indices):
                    sampling = pool.submit(self._sample, indices[position + 1])
                chunk = self._run(index, inputs)
                finished: list[T] = [] if finishing is None else [finishing.result()]
                finishing = pool.submit(finish, chunk)
                del chunk, inputs
                yield from finished
            if finishing is not None:
                yield finishing.result()


def chunk_size(n: int, numbers_per_run: int) -> int:
    """Rows in a chunk. It depends on nothing about the machine, so that summaries do not either."""
    enough_to_share = max(2 ** np.ceil(np.log2(n / _FEWEST_CHUNKS)), _FEWEST_ROWS)
    small_enough = max(2 ** np.floor(np.log2(_NUMBERS_PER_CHUNK / numbers_per_run)), 1)
    return int(min(n, _MOST_ROWS, enough_to_share, small_enough))
