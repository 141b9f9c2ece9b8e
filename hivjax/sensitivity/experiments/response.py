"""What is analysed: the outputs of a Model, or of a plain JAX function of `p`, as a function of its parameters."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.evaluate import BatchFunction
from hivjax.engine.methods import METHODS
from hivjax.engine.options import TIGHTEST_RTOL, Options
from hivjax.engine.problem import Arrays, Runs, Status
from hivjax.engine.result_attributes import unit_attributes
from hivjax.errors import InputError, unknown_name
from hivjax.model.checks import trace
from hivjax.model.inputs import Inputs, check_range
from hivjax.model.model import Model
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes, Number
from hivjax.model.values import Values, real_array
from hivjax.runs.datasets import output_coordinates
from hivjax.runs.request import read_names
from hivjax.runs.runner import Runner
from hivjax.sampling.domain import Domain
from hivjax.sampling.space import Ranges, Space
from hivjax.sensitivity.experiments.output_columns import OutputLayout

Function = Callable[[Values], Mapping[str, Number]]  # of `p`, giving outputs by name
Analysed = Model | Function

_TIGHTER = 100


class ModelResponse:
    """A model's outputs as a function of the scalars `names`. Points are [run, name]."""

    def __init__(self, runner: Runner, names: Sequence[str]) -> None:
        self.runner, self.options, self.label = runner, runner.options, runner.model.name
        self.names, self.layout = tuple(names), layout_of(runner)

    def run(self, points: np.ndarray) -> Runs:
        return self.runner.run(self._inputs(points), quiet=True)

    def derivatives(self, points: np.ndarray) -> tuple[Runs, Arrays]:
        return self.runner.derivatives(self._inputs(points), self.names, quiet=True)

    def at_two_tolerances(self, points: np.ndarray, solver: str) -> np.ndarray:
        """The outputs at the usual tolerance and at a tighter one, as [2, run, column]."""
        inputs = self._inputs(points)
        return np.array(
            [self.layout.table(by.run(inputs, quiet=True).values) for by in (self.runner, tighter(self.runner, solver))]
        )

    def _inputs(self, points: np.ndarray) -> Inputs:
        return self.runner.varying(by_name(self.names, points))


class FunctionResponse:
    """The same for a JAX function of `p` that returns a dict of outputs."""

    def __init__(
        self,
        function: Function,
        centre: Mapping[str, float],
        bind: Callable[[Arrays], Values],
        times: GivenTimes,
        outputs: GivenOutputs,
        options: Options,
    ) -> None:
        self.function, self.bind, self.options, self.names = function, bind, options, tuple(centre)
        self.label = getattr(function, "__name__", "function").replace("<lambda>", "function")
        self.centre = {name: np.asarray(value, float) for name, value in centre.items()}
        shapes = trace(f"{self.label}(p)", self._everything, self.centre)
        if not isinstance(shapes, dict):
            raise InputError(f"{self.label}(p) must return a dict of outputs, such as dict(y=...)")
        wanted = tuple(shapes) if outputs is None else read_names(outputs)
        for name in wanted:
            if name not in shapes:
                raise InputError(unknown_name("output", name, map(str, shapes), self.label))
        self.layout = OutputLayout.of_shapes({name: shapes[name] for name in wanted}, times)

    def run(self, points: np.ndarray) -> Runs:
        return self._values(by_name(self.names, points), self.options)

    def derivatives(self, points: np.ndarray) -> tuple[Runs, Arrays]:
        return self.run(points), self._slopes(by_name(self.names, points), self.options).values

    def at_two_tolerances(self, points: np.ndarray, solver: str) -> np.ndarray:
        return np.zeros((2, 1, self.layout.width))

    def __getstate__(self) -> dict[str, object]:
        """Machine code stays behind: a worker compiles for its own CPU."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, BatchFunction)}

    @functools.cached_property
    def _values(self) -> BatchFunction:
        return BatchFunction(self._outputs, self.centre)

    @functools.cached_property
    def _slopes(self) -> BatchFunction:
        def slopes(point: Arrays) -> Arrays:
            # One derivative at a time, so that an infinite slope in one parameter leaves the others finite.
            each = [jax.jacfwd(lambda x, n=name: self._outputs(point | {n: x}))(point[name]) for name in self.names]
            return {name: jnp.stack([one[name] for one in each], axis=-1) for name in self.layout.shapes}

        return BatchFunction(slopes, self.centre)

    def _outputs(self, point: Arrays) -> Arrays:
        everything = self._everything(point)
        return {name: jnp.asarray(everything[name], float) for name in self.layout.shapes}

    def _everything(self, point: Arrays) -> Mapping[str, Number]:
        return self.function(self.bind(point))


Response = ModelResponse | FunctionResponse


def read_response(
    model: Analysed,
    space: Ranges,
    times: GivenTimes,
    parameters: GivenParameters,
    outputs: GivenOutputs,
    options: Options,
) -> tuple[Response, Domain]:
    if isinstance(model, Model) or not callable(model):
        runner = Runner.read(model, times, parameters, outputs, options, Space(space))
        return ModelResponse(runner, runner.domain.names), runner.domain
    domain = Domain(space, None, parameters)
    for key, value in domain.fixed.items():
        if isinstance(value, float | np.ndarray | jax.Array) and np.size(value):
            check_range(key, real_array(value, repr(key)))
    centre = {name: float(distribution.median()) for name, distribution in domain.space.items()}
    return FunctionResponse(model, centre, domain.bind, times, outputs, options), domain


def tighter(runner: Runner, solver: str) -> Runner:
    """The same request at a tighter tolerance. It keeps to the `solver` that was used, which is already compiled."""
    options = dataclasses.replace(
        runner.options,
        rtol=max(runner.options.rtol / _TIGHTER, TIGHTEST_RTOL),
        atol=runner.options.atol / _TIGHTER,
        max_steps=min(runner.options.max_steps * 4, 2**62),
        solver=solver if solver in METHODS else runner.options.solver,
    )
    return dataclasses.replace(runner, options=options)


def layout_of(runner: Runner) -> OutputLayout:
    dims = {name: runner.dims(name) for name in runner.outputs}
    units = {name: unit_attributes(runner.model, name).get("units") for name in dims}
    return OutputLayout(dims, {name: runner.shape(name) for name in dims}, output_coordinates(runner), units)


def with_non_finite_failed(status: np.ndarray, *tables: np.ndarray) -> np.ndarray:
    """`status`, with a run also failed if its row of any table is not finite."""
    with np.errstate(all="ignore"):
        if all(np.isfinite(table.sum()) for table in tables):  # the usual case, in one pass
            return status
    finite = np.logical_and.reduce([np.isfinite(table).reshape(len(table), -1).all(axis=1) for table in tables])
    return np.where((status == Status.SUCCESS) & ~finite, Status.NOT_FINITE, status).astype(np.int8)


def by_name(names: Sequence[str], points: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(names, np.ascontiguousarray(points.T), strict=True))
