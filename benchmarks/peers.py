"""The peers. Each takes a workload and a tolerance, and returns a function from samples to [sample, time]."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from benchmarks.workloads import Samples, Workload

Run = Callable[["Samples"], np.ndarray]

_HEYOKA_UNROLLED_STATES = 48  # past this it compiles for many minutes unless it loops


def _rows(samples: "Samples") -> list[dict[str, float]]:
    return [dict(zip(samples, row, strict=True)) for row in np.transpose(list(samples.values())).tolist()]


def _state_count(workload: "Workload") -> int:
    return len(workload.start(dict(workload.model.parameters)))


def odeint(workload: "Workload", tolerance: float) -> Run:
    from scipy.integrate import odeint

    small = _state_count(workload) <= 12  # Python's floats are faster than NumPy's

    def one(p: dict[str, float]) -> np.ndarray:
        def rates(y: np.ndarray, t: float) -> Any:
            return workload.rates(y.tolist() if small else y, p)

        states = odeint(rates, workload.start(p), workload.times, rtol=tolerance, atol=tolerance * 1e-3, mxstep=10**6)
        return states[:, workload.kept]

    return lambda samples: np.array([one(p) for p in _rows(samples)])


def plain_vmap(workload: "Workload", tolerance: float) -> Run:
    import diffrax
    import jax
    import jax.numpy as jnp

    def one(p: dict[str, Any]) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: jnp.asarray(workload.rates(y, p, jnp))),
            diffrax.Tsit5(),
            0.0,
            workload.times[-1],
            None,
            jnp.asarray(workload.start(p)),
            p,
            saveat=diffrax.SaveAt(ts=workload.times, fn=lambda t, y, p: y[workload.kept]),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-3),
            max_steps=100_000,
        ).ys

    mapped = jax.jit(jax.vmap(one))
    return lambda samples: np.asarray(mapped(samples))


def plain_stratified(ages: int, tolerance: float) -> Callable[["Samples"], Any]:
    """As `plain_vmap`, for a model with named arrays and an output that reads them all."""
    import diffrax
    import jax
    import jax.numpy as jnp

    from benchmarks import stratified

    def one(p: dict[str, jax.Array]) -> jax.Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: stratified.rates(t, y, p, jnp)),
            diffrax.Tsit5(),
            0.0,
            stratified.TIMES[-1],
            None,
            stratified.initial(p, ages, jnp),
            p,
            saveat=diffrax.SaveAt(ts=stratified.TIMES, fn=stratified.prevalence),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-3),
            max_steps=100_000,
        ).ys

    return jax.jit(jax.vmap(one))


def heyoka(workload: "Workload", tolerance: float) -> Run:
    import heyoka as hy

    from hivjax.compiler.llvm.machine import vector_width

    count, batch, names = _state_count(workload), max(vector_width(), 4), list(workload.model.parameters)
    y = np.array(hy.make_vars(*(f"y{i}" for i in range(count))))
    rates = workload.rates(y, {name: hy.par[i] for i, name in enumerate(names)})
    integrator = hy.taylor_adaptive_batch(
        list(zip(y, rates, strict=True)),
        np.zeros((count, batch)),
        tol=tolerance,
        compact_mode=count > _HEYOKA_UNROLLED_STATES,
        fast_math=True,
    )
    grid = np.repeat(workload.times[:, None], batch, axis=1)

    def run(samples: "Samples") -> np.ndarray:
        values = np.array([samples[name] for name in names])
        starts = np.array([np.broadcast_to(value, values.shape[1]) for value in workload.start(samples)])
        out = np.empty((values.shape[1], len(grid)))
        for first in range(0, len(out), batch):
            rows = slice(first, first + batch)
            integrator.set_time(0.0)
            integrator.state[:], integrator.pars[:] = starts[:, rows], values[:, rows]
            out[rows] = integrator.propagate_grid(grid)[-1][:, workload.kept].T
        return out

    return run


class Formula:
    """Arithmetic that writes itself down, for Antimony."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text

    def _join(self, other: Any, symbol: str, flipped: bool = False) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Formula(f"({other} {symbol} {self})" if flipped else f"({self} {symbol} {other})")

    __add__, __sub__ = functools.partialmethod(_join, symbol="+"), functools.partialmethod(_join, symbol="-")
    __mul__, __truediv__ = functools.partialmethod(_join, symbol="*"), functools.partialmethod(_join, symbol="/")
    __radd__, __rmul__, __rsub__ = __add__, __mul__, functools.partialmethod(_join, symbol="-", flipped=True)


@functools.cache
def _roadrunner_model(workload: "Workload") -> Any:
    import antimony
    import roadrunner

    count = _state_count(workload)
    lines = [f"{name} = {value}" for name, value in workload.model.parameters.items()]

    def share(formulas: np.ndarray) -> np.ndarray:
        names = [f"shared{len(lines) + i}" for i in range(len(formulas))]
        lines.extend(f"{name} := {formula}" for name, formula in zip(names, formulas, strict=True))
        return np.array([Formula(name) for name in names])

    y = np.array([Formula(f"y{i}") for i in range(count)])
    rates = workload.rates(y, {name: Formula(name) for name in workload.model.parameters}, np, share)
    lines += [f"y{i} = 0; y{i}' = {rate}" for i, rate in enumerate(rates)]
    if antimony.loadAntimonyString("\n".join(lines)) < 0:
        raise RuntimeError(antimony.getLastError())
    return roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))


def roadrunner(workload: "Workload", tolerance: float) -> Run:
    runner = _roadrunner_model(workload)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = tolerance, tolerance * 1e-3
    runner.timeCourseSelections = [f"y{workload.kept}"]
    known = list(runner.model.getGlobalParameterIds())
    names = [*workload.model.parameters, *(f"y{i}" for i in range(_state_count(workload)))]
    places = np.array([known.index(name) for name in names], np.int32)

    def one(p: dict[str, float]) -> np.ndarray:
        runner.model.setGlobalParameterValues(places, np.array([*p.values(), *workload.start(p)]))
        return np.array(runner.simulate(0, workload.years, workload.years + 1))[:, 0]

    return lambda samples: np.array([one(p) for p in _rows(samples)])
