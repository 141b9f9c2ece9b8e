"""What switches and events cost, on one core: unlisted against listed, and a state's event against the peers' own."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from benchmarks.measure import best_times, heading, pin_to_one_core, report

pin_to_one_core()  # before JAX starts its threads

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402

import hivjax as hj  # noqa: E402
from benchmarks.peers import Run  # noqa: E402
from benchmarks.workloads import WORKLOADS, Samples, first  # noqa: E402

ERROR_BOUND = 1e-5
CHECKED_RUNS = 32
TIMES = np.arange(41.0)
START = dict(S=990.0, I=10.0, T=0.0)
PARAMETERS = dict(contact=0.6, treatment=0.1, turnover=0.08, relapse=0.1, limit=150.0, reached=0.7)


def outbreak(susceptible: Any, untreated: Any, treated: Any, p: Mapping[str, Any]) -> list:
    """With a response that treats the share `reached` of the untreated whenever they number `limit`."""
    new, started = p["contact"] * susceptible * untreated / 1000, p["treatment"] * untreated - p["relapse"] * treated
    leaving = [p["turnover"] * people for people in (susceptible - 1000, untreated, treated)]
    return [-1 * new - leaving[0], new - started - leaving[1], started - leaving[2]]


RESPONSE = hj.Event(
    lambda t, y, p: dict(I=(1 - p.reached) * y.I, T=y.T + p.reached * y.I), when=lambda t, y, p: y.I - p.limit
)
MODEL = hj.Model(
    lambda t, y, p: dict(zip(START, outbreak(y.S, y.I, y.T, p), strict=True)),
    initial=START,
    parameters=PARAMETERS,
    events=dict(response=RESPONSE),
)


def rows(samples: Samples) -> list[dict[str, float]]:
    return [dict(zip(samples, row, strict=True)) for row in np.transpose(list(samples.values())).tolist()]


def exact(p: dict[str, float]) -> np.ndarray:
    def condition(t: float, y: np.ndarray) -> float:
        return y[1] - p["limit"]

    condition.terminal, condition.direction = True, 1
    t, y, found = 0.0, list(START.values()), []
    while True:
        settings = dict(events=condition, rtol=1e-12, atol=1e-12, t_eval=TIMES[len(found) :])
        piece = solve_ivp(lambda t, y: outbreak(*y, p), (t, TIMES[-1]), y, "DOP853", **settings)
        found.extend(piece.y[1] if len(piece.t) else [])
        if piece.status == 0:
            return np.array(found)
        t, y = piece.t_events[0][0], piece.y_events[0][0]
        y += p["reached"] * y[1] * np.array([0, -1, 1])


def heyoka(tolerance: float, batch: int) -> Run:
    """A batch of 1 is its scalar integrator."""
    import heyoka as hy

    y, p = hy.make_vars(*START), {name: hy.par[i] for i, name in enumerate(PARAMETERS)}
    system = list(zip(y, outbreak(*y, p), strict=True))
    shares = np.zeros(batch)

    def respond(integrator: Any, sign: int, lane: int = 0) -> bool:
        state = integrator.state[:, lane] if batch > 1 else integrator.state
        state[1], state[2] = (1 - shares[lane]) * state[1], state[2] + shares[lane] * state[1]
        return True

    make, event = (hy.taylor_adaptive_batch, hy.t_event_batch) if batch > 1 else (hy.taylor_adaptive, hy.t_event)
    events = [event(y[1] - p["limit"], callback=respond, direction=hy.event_direction.positive)]
    lanes = (batch,) if batch > 1 else ()
    start, grid = (np.multiply.outer(values, np.ones(lanes)) for values in (list(START.values()), TIMES))
    integrator = make(system, start, tol=tolerance, fast_math=True, t_events=events)
    used = len(integrator.pars)

    def run(samples: Samples) -> np.ndarray:
        values = np.array([samples[name] for name in PARAMETERS])
        out = np.empty((values.shape[1], len(TIMES)))
        for row in range(0, len(out), batch):
            chosen = slice(row, row + batch) if lanes else row
            integrator.set_time(0.0) if lanes else setattr(integrator, "time", 0.0)
            integrator.reset_cooldowns()
            integrator.state[:], integrator.pars[:], shares[:] = start, values[:used, chosen], values[-1, chosen]
            out[chosen] = integrator.propagate_grid(grid)[-1][:, 1].T
        return out

    return run


def roadrunner(tolerance: float) -> Run:
    import antimony
    import roadrunner

    from benchmarks.peers import Formula

    rates = outbreak(*map(Formula, START), {name: Formula(f"p_{name}") for name in PARAMETERS})
    lines = [f"p_{name} = {value}" for name, value in PARAMETERS.items()]
    lines += [f"{name} = {value}; {name}' = {rate}" for (name, value), rate in zip(START.items(), rates, strict=True)]
    lines += ["at I > p_limit: I = (1 - p_reached) * I, T = T + p_reached * I"]
    if antimony.loadAntimonyString("\n".join(lines)) < 0:
        raise RuntimeError(antimony.getLastError())
    runner = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = tolerance, tolerance * 1e-3
    runner.timeCourseSelections, known = ["I"], list(runner.model.getGlobalParameterIds())
    places = np.array([known.index(name) for name in (*(f"p_{name}" for name in PARAMETERS), *START)], np.int32)

    def one(p: dict[str, float]) -> np.ndarray:
        runner.model.setGlobalParameterValues(places, np.array([*p.values(), *START.values()]))
        return np.array(runner.simulate(0, TIMES[-1], len(TIMES)))[:, 0]

    return lambda samples: np.array([one(p) for p in rows(samples)])


def measure_event() -> None:
    heading("a response whenever the untreated reach a limit: 3 states, 40 years")
    design = hj.latin_hypercube(hj.Space.around(MODEL, 0.25), 16384, seed=0)
    samples = {name: design[name].values for name in PARAMETERS}
    checked, few = first(samples, CHECKED_RUNS), first(samples, 512)
    reference = np.array([exact(p) for p in rows(checked)])

    def error(run: Run) -> float:
        return float((np.abs(run(checked) - reference).max(axis=1) / reference.max(axis=1)).max())

    def hivjax(tolerance: float) -> Run:
        return lambda batch: hj.simulate(MODEL, TIMES, batch, outputs=["I"], threads=1, rtol=tolerance).I.values

    tools = {"hivjax": hivjax, "libRoadRunner": roadrunner}
    tools |= {f"heyoka, batches of {size}": functools.partial(heyoka, batch=size) for size in (1, 4, 8)}
    runs = {}
    for label, tool in tools.items():
        try:
            loosest = next(k for k in range(6 if tool is hivjax else 3, 14) if error(tool(10.0**-k)) <= ERROR_BOUND)
        except ImportError:
            print(f"{label} is not installed: skipped")
        else:
            runs[f"{label}, tolerance 1e-{loosest}"] = tool(10.0**-loosest), samples if tool is hivjax else few
    totals = best_times({label: functools.partial(*run) for label, run in runs.items()}, rounds=7)
    each = [1e6 * totals[label] / len(batch["limit"]) for label, (_, batch) in runs.items()]
    for (label, (run, _)), time in zip(runs.items(), each, strict=True):
        print(f"{label:<44} {time:>10.2f} µs per run   error {error(run):.1e}")
    if len(each) > 1:
        report("hivjax against the fastest peer", min(each[1:]) / each[0], "×", at_least=3)


def measure_unlisted() -> None:
    heading("the grid workload, with a campaign for a fifth of every tenth year")
    workload = WORKLOADS["grid"]()
    base, samples = workload.model, workload.samples()

    def scaled(factor: Callable) -> hj.Model:
        return base.replace(rates=lambda t, y, p: {key: it * factor(t, y) for key, it in base.rates(t, y, p).items()})

    found = scaled(lambda t, y: jnp.where(t % 10 < 0.2, 1.5, 1))
    listed = found.replace(jumps=lambda p: [np.arange(0.0, 61, 10), np.arange(0.2, 60, 10)])
    models = dict(found=found, listed=listed, plain=scaled(lambda t, y: 1 + y.infected / sum(y.values())))
    models["guarded"] = scaled(lambda t, y: 1 + jnp.where((people := sum(y.values())) > 0, y.infected / people, 0))
    run = functools.partial(hj.simulate, times=workload.times, parameters=samples, outputs=[workload.output], threads=1)
    times = best_times({label: functools.partial(run, model) for label, model in models.items()}, rounds=9)
    print(f"back end: {run(found).backend}; {1e6 * times['found'] / workload.size:.2f} µs per run")
    report("unlisted switches against the same with jumps=", times["found"] / times["listed"], "×", at_most=1.3)
    report("a guarded division against a bare one", times["guarded"] / times["plain"], "×")


if __name__ == "__main__":
    measure_unlisted()
    measure_event()
