"""R0 is the number by which new infections must be divided for infection to neither grow nor shrink over a period.

That is Theorem 2.1 of Wang and Zhao (2008): the monodromy matrix of w' = (F(t) / R0 − V(t)) w has spectral radius 1.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.callback import call_on_host
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs
from hivjax.errors import InputError
from hivjax.model.inputs import Inputs, bind, constraint_margins, current_values
from hivjax.model.model import Model
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch, Changes, States
from hivjax.model.values import OFFSET, START_TIME
from hivjax.reproduction.batches import run_batch
from hivjax.reproduction.compartments import compartments, flows
from hivjax.reproduction.dependence import JUST_POSITIVE, dependence
from hivjax.reproduction.disease_free import disease_free_state, without_infected
from hivjax.reproduction.faults import Fault, status_of
from hivjax.reproduction.linearisation import linearise
from hivjax.reproduction.matrices import Pair
from hivjax.reproduction.periodic.disease_free_cycle import cycle_slopes, find_cycle
from hivjax.reproduction.periodic.one_period import SCALE, OnePeriod, transmitting
from hivjax.reproduction.time_dependence import averaged, periodic, phases

MAX_TRANSMITTING = 40

_HEALTHY = "/healthy"
_PHASES_CHECKED = 128
_SAME_RATE = 1e-4
_MANY_PERIODS = 10**6  # far enough to pass a scale-up in calendar years
_WIDENINGS = 0.05 * 2.0 ** np.arange(9)  # of the logarithm of R0: a factor of 10¹¹ in all
_SQUARINGS = 48
_LEAST_ATOL = 1e-280


def require_small(model: Model) -> None:
    if (count := len(transmitting(model)[0])) > MAX_TRANSMITTING:
        raise InputError(
            f"period= is limited to {MAX_TRANSMITTING} infected states that transmit, and {model.name} has {count}; "
            "merge some groups"
        )


def evaluate(inputs: Inputs, keys: tuple[str, ...], options: Options) -> Runs:
    """By sample: "R0", its "fault", the least "margin" of the constraints, and "slopes" as [sample, key]."""
    inputs = dataclasses.replace(inputs, model=periodic(inputs.model, options))
    batch, seasonal = OnePeriod.of(inputs, options, keys), dependence(inputs.model).seasonal
    begun = _start(inputs, keys, options)
    healthy, fault = begun["healthy"], begun["fault"]
    with np.errstate(all="ignore"):
        if seasonal and (rows := np.flatnonzero(fault == 0)).size:
            healthy[rows] = find_cycle(batch, rows, healthy[rows])
            fault[rows] = np.where(np.isnan(healthy[rows, 0]), Fault.NO_PERIODIC_STATE, 0)
        runs = _screen(inputs, np.where(np.isnan(healthy), 1.0, healthy), options)
        fault = np.where((fault == 0) | (runs.values["fault"] == Fault.NOT_PERIODIC), runs.values["fault"], fault)
        r0, slopes = np.full(len(fault), np.nan), np.full((len(fault), len(keys)), np.nan)
        rows, guess = np.flatnonzero(fault == 0), runs.values["R0"]
        for attempt in (batch, batch.with_atol(_LEAST_ATOL)):
            if not rows.size:
                break
            r0[rows], fault[rows], solved = _solve(attempt, rows, healthy[rows], guess[rows])
            runs, rows = dataclasses.replace(solved, values=runs.values), rows[r0[rows] > 0]
            doubtful = _depends_on_atol(batch, rows, healthy[rows], r0[rows]) & (attempt is batch)
            if keys and (sure := rows[~doubtful]).size:
                slopes[sure] = _slopes(attempt, sure, healthy[sure], r0[sure], begun["slopes"][sure], inputs, keys)
            rows = rows[doubtful]
    values = dict(R0=r0, fault=fault, margin=runs.values["margin"], slopes=slopes)
    return dataclasses.replace(runs, values=values, status=status_of(np, fault))


def traced(model: Model, changes: Changes, options: Options) -> tuple[jax.Array, jax.Array]:
    """R0 and its fault in one run, under `jit`, `vmap` and `grad`. The work itself is done on the host."""
    changes = {key: jnp.asarray(value, float) for key, value in ({START_TIME: 0.0} | dict(changes)).items()}
    layout, options = (
        StateVector({key: it.shape for key, it in changes.items()}),
        dataclasses.replace(options, threads=1),
    )
    elements = tuple(
        f"{key}[{','.join(map(str, index))}]" if index else key
        for key, shape in layout.shapes.items()
        for index in np.ndindex(shape)
    )

    def call(vector: jax.Array, keys: tuple[str, ...]) -> tuple[jax.Array, jax.Array, jax.Array]:
        def on_host(vectors: np.ndarray) -> list[np.ndarray]:
            varied = layout.split(np.asarray(vectors, float).reshape(-1, layout.size))
            found = evaluate(Inputs(model, {}, varied), keys, options).values
            return [found[name].reshape(vectors.shape[:-1] + shape) for name, shape in shapes.items()]

        shapes = dict(R0=(), fault=(), slopes=(len(keys),))
        kinds = [jax.ShapeDtypeStruct(shape, float) for shape in shapes.values()]
        return call_on_host(on_host, kinds, vector)

    @jax.custom_jvp
    def r0_and_fault(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        return tuple(call(vector, ())[:2])  # type: ignore[return-value]

    @r0_and_fault.defjvp
    def slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Pair, Pair]:
        r0, fault, slopes = call(primals[0], elements)
        return (r0, fault), (slopes @ tangents[0], jnp.zeros_like(fault))

    return r0_and_fault(layout.join(changes))


def _start(inputs: Inputs, keys: tuple[str, ...], options: Options) -> Batch:
    """The uninfected states: at rest or, if their own rates vary, where they start. With "slopes" [state, key]."""
    model, uninfected = averaged(inputs.model, options), compartments(inputs.model)[1]
    seasonal = dependence(inputs.model).seasonal

    def moved(offsets: jax.Array, changes: States) -> tuple[jax.Array, States]:
        p = bind(model, changes | {OFFSET + key: offsets[k] for k, key in enumerate(keys)})
        if seasonal and model.disease_free is None:
            y, found = without_infected(model, p), jnp.asarray(True)
        else:
            y, found = disease_free_state(model, p, scalars=False)
        return uninfected.join(y), dict(healthy=uninfected.join(y), fault=jnp.where(found, 0, int(Fault.UNSETTLED)))

    def compute(changes: States) -> States:
        slopes, found = jax.jacfwd(moved, has_aux=True)(jnp.zeros(len(keys) or 1), changes)
        return found | dict(slopes=slopes)

    return run_batch(dataclasses.replace(inputs, model=model), ("start", keys), compute, options, False).values


def _screen(inputs: Inputs, healthy: np.ndarray, options: Options) -> Runs:
    """The faults that show without a run, and the "R0" of the averaged rates as a first guess."""
    model, mean = inputs.model, averaged(inputs.model, options)
    (infected, uninfected), everyone = compartments(model), StateVector.of(model)
    turns = [0, 1] if options.at is not None else [0, 1, _MANY_PERIODS]
    times = phases(options, _PHASES_CHECKED) + np.array(turns)[:, None] * options.period

    def compute(changes: States) -> States:
        p = bind(model, {key: value for key, value in changes.items() if key != _HEALTHY})
        y = uninfected.split(changes[_HEALTHY])
        found = linearise(mean, p, state=y | infected.filled(0.0))

        def rates(t: jax.Array) -> jax.Array:
            # Off the disease-free state, where the rates would be round-off.
            near = uninfected.split(changes[_HEALTHY] * (1.1 + np.arange(uninfected.size) / 8))
            near |= infected.split(JUST_POSITIVE * (1 + jnp.arange(infected.size) / 8))
            functions = model.new_infections, model.rates
            return jnp.stack([everyone.join(flows(model, function, p, t)(near)) for function in functions])

        first, *later = jax.vmap(jax.vmap(rates))(jnp.asarray(times))
        noise = _SAME_RATE * jnp.abs(first).max(axis=0)
        fault = jnp.where((found.fault == 0) & (first < -noise)[:, 0].any(), int(Fault.NEGATIVE), found.fault)
        fault = jnp.where((jnp.abs(jnp.stack(later) - first) > noise).any(), int(Fault.NOT_PERIODIC), fault)
        return dict(R0=found.r0, fault=fault, margin=jnp.min(jnp.array([1.0, *constraint_margins(model, p).values()])))

    return run_batch(dataclasses.replace(inputs, model=mean), "screen", compute, options, False, {_HEALTHY: healthy})


def _solve(
    batch: OnePeriod, rows: np.ndarray, healthy: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Runs]:
    """R0 and the fault of each row, and a run that shows the back end. Growth falls as the divisor rises."""
    from scipy.optimize.elementwise import find_root

    def growth(log_r0: np.ndarray, some: np.ndarray) -> np.ndarray:
        some = some.astype(int)
        return _log_radius(batch.run(rows[some], healthy[some], np.exp(-log_r0)).values)[0]

    near = np.log(np.where(guess > 0, guess, 1.0))
    first = batch.run(rows, healthy, np.exp(-near))
    side = np.where((last := _log_radius(first.values)[0]) > 0, 1.0, -1.0)
    far, going = near.copy(), np.flatnonzero(~np.isnan(last))
    for width in _WIDENINGS:
        if going.size:
            near[going], far[going] = far[going], far[going] + side[going] * width
            last[going] = growth(far[going], going)
            going = going[last[going] * side[going] > 0]
    r0 = np.where((last < 0) & (side < 0), 0.0, np.nan)
    if (some := np.flatnonzero(last * side <= 0)).size:
        ends = np.minimum(near, far)[some], np.maximum(near, far)[some]
        root = find_root(growth, ends, args=(some,), tolerances=dict(xatol=1e-12))
        r0[some] = np.where(root.success, np.exp(root.x), np.nan)
    return r0, np.select([~np.isnan(r0), last * side > 0], [Fault.NONE, Fault.GROWING], Fault.RUN_FAILED), first


def _depends_on_atol(batch: OnePeriod, rows: np.ndarray, healthy: np.ndarray, r0: np.ndarray) -> np.ndarray:
    """A group that no other infects can fall dozens of decades behind them, and catch up in its own season."""
    if not rows.size or len(transmitting(batch.model)[0]) == 1:
        return np.zeros(len(rows), bool)
    tighter = batch.with_atol(1e-5 * batch.options.atol)
    return np.abs(_log_radius(tighter.run(rows, healthy, 1 / r0).values)[0]) > 1e-6


def _slopes(
    batch: OnePeriod,
    rows: np.ndarray,
    healthy: np.ndarray,
    r0: np.ndarray,
    start_slopes: np.ndarray,
    inputs: Inputs,
    keys: tuple[str, ...],
) -> np.ndarray:
    """By the implicit function theorem, with one more direction in which only the divisor moves."""
    # Directions of each parameter's own size put the sensitivities on the scale that atol is meant for.
    sizes = np.abs(current_values(inputs, keys))[rows]
    sizes = np.where((sizes > 0) & [key != START_TIME for key in keys], sizes, 1.0)
    others = {OFFSET + key: sizes * (np.arange(len(keys)) == k) for k, key in enumerate(keys)}
    moves = start_slopes.mT * sizes[:, :, None]
    if dependence(batch.model).seasonal:
        moves = cycle_slopes(batch, rows, healthy, moves, others)
    others = {name: np.pad(part, [(0, 0), (0, 1)]) for name, part in others.items()}
    others[SCALE] = np.pad(1 / r0[:, None], [(0, 0), (moves.shape[1], 0)])
    values, slopes = batch.slopes(rows, healthy, np.pad(moves, [(0, 0), (0, 1), (0, 0)]), others, 1 / r0)
    changes = slopes["columns"] + values["columns"][:, None] * slopes["log sizes"][:, :, None]
    growth = np.einsum("rij,rdij->rd", _log_radius(values)[1], changes)
    return r0[:, None] * growth[:, :-1] / growth[:, -1:] / sizes


def _log_radius(run: Batch) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the monodromy matrix's spectral radius, and its derivatives by the entries of "columns"."""
    largest = run["log sizes"].max(axis=1)
    sizes = np.exp(run["log sizes"] - largest[:, None])[:, None, :]
    matrix = np.maximum(run["columns"], 0) * sizes
    # The powers of a non-negative matrix with a positive diagonal tend to the product of its Perron vectors.
    power = matrix / np.einsum("rii->r", matrix)[:, None, None]
    for _ in range(_SQUARINGS if matrix.shape[1] > 1 else 0):
        power = power @ power
        power /= np.einsum("rii->r", power)[:, None, None]
    radius = np.einsum("rji,rij->r", power, matrix)
    return largest + np.log(radius), power.mT * sizes / radius[:, None, None]
