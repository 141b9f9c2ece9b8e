"""`hj.compare_scenarios`: named scenarios against a baseline, on the same parameter draws."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hivjax.dynamics import timeless_outputs
from hivjax.engine import result_attributes
from hivjax.engine.options import Options, SolverKeywords, read_options
from hivjax.engine.problem import Runs, Status, provenance
from hivjax.errors import InputError, read_probability, warn
from hivjax.interventions import paired_intervals
from hivjax.interventions.derived_models import COUNT, counting, has_r0, require_incidence
from hivjax.interventions.draws import read_draws, with_changes
from hivjax.interventions.no_effect_warnings import warn_of_missed_schedules, warn_of_replaced_values
from hivjax.interventions.r0_of_interventions import at_horizon, warn_of_seasons, without_schedules
from hivjax.interventions.schedule import schedule_as_parameters
from hivjax.model.inputs import Inputs, as_mapping, canonical_key, read_inputs, require_model
from hivjax.model.model import Model
from hivjax.model.schedules import Schedule
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes
from hivjax.model.values import START_TIME
from hivjax.progress import progress
from hivjax.runs import datasets, request
from hivjax.runs.runner import Runner
from hivjax.sampling.space import Ranges

BASELINE = "baseline"
USUAL_DRAWS = 1000
MAX_SCENARIOS = 100
_OWN_NAMES = ("infections", "averted", "averted_share", "probability")

Scenario = Mapping[str, ArrayLike | Schedule | Sequence[Schedule]]  # by parameter: a value, or how it changes


def compare_scenarios(
    model: Model,
    scenarios: Mapping[str, Scenario],
    *,
    times: GivenTimes,
    baseline: Scenario | None = None,
    space: Ranges | None = None,
    n: int | None = None,
    parameters: GivenParameters = None,
    outputs: Sequence[str] | None = None,
    seed: int = 0,
    confidence: float = 0.95,
    **solver: Unpack[SolverKeywords],
) -> xr.Dataset:
    """Run each scenario and a baseline on the same draws, and summarise their paired differences.

    Args:
        scenarios: by name, the changes that each makes: a `Step`, `Ramp` or `Table`, or a value for the whole run.
        times: infections are counted from the first; the last is the horizon, and the default of `at` for R0.
        baseline: the changes that the baseline makes, if any. The scenarios do not inherit them.
        space, n: a Latin hypercube, of 1,000 draws by default.
        parameters: changes to the defaults. A batch, such as a posterior's draws, serves as the draws.
        outputs: states and outputs to compare over time; by default "prevalence", or else the infected states.

    Returns a Dataset with dims (`scenario`, `statistic`, `time`); the first scenario is "baseline". It holds
    `infections`, `averted`, `averted_share`, each output, `R0`, `probability` (that R0 < 1), and `<name>.difference`
    from the baseline for the last three. A draw that fails in any scenario is left out of all, with a warning.
    """
    comparison = Comparison.read(model, times, parameters, outputs, read_options(solver), confidence)
    draws = read_draws(comparison.inputs, space, n, seed, USUAL_DRAWS)
    arms, own, horizon = read_arms(draws, scenarios, baseline), model.schedules, comparison.request.times[-1]
    for name, changes in {BASELINE: as_mapping(baseline), **scenarios}.items():
        arm, where = arms[name], _called(name)
        plain = [canonical_key(model, key) for key, change in changes.items() if not _is_schedule(change)]
        warn_of_replaced_values(where, arm, own, plain, horizon)
        start = np.min(arm.changes[START_TIME])
        warn_of_missed_schedules(where, arm, arm.model.schedules[len(own) :], start, horizon)
    warn_of_seasons(arms[BASELINE], comparison.request.times, comparison.options)
    return comparison.run(arms, draws, seed)


def read_arms(draws: Inputs, scenarios: Mapping[str, Scenario], baseline: Scenario | None = None) -> dict[str, Inputs]:
    """The model and checked inputs of the baseline and of each scenario."""
    if not isinstance(scenarios, Mapping) or not 0 < len(scenarios) <= MAX_SCENARIOS:
        raise InputError(
            f"scenarios must map 1 to {MAX_SCENARIOS} names to their changes, such as "
            f"{{'exchange': dict(needle_exchange=hj.Step(5, to=100))}}, not {scenarios!r:.80}"
        )
    for name, changes in scenarios.items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"each scenario needs a name in text, not {name!r}")
        if name == BASELINE:
            raise InputError(f"the name {BASELINE!r} is taken; rename that scenario, or give its changes as baseline=")
        if not isinstance(changes, Mapping):
            raise InputError(f"the scenario {name!r} must map parameters to values or schedules, not {changes!r:.80}")
    arms = {}
    for name, given in {BASELINE: baseline, **scenarios}.items():
        with _in_scenario(name):
            arms[name] = _read_arm(draws, as_mapping(given))
    return arms


def _read_arm(draws: Inputs, changes: Scenario) -> Inputs:
    schedules = {key: change for key, change in changes.items() if _is_schedule(change)}
    values = read_inputs(draws.model, {key: changes[key] for key in changes if key not in schedules}, constrained=False)
    for key in values.varied:
        raise InputError(f"{key!r} has several values; a scenario sets one, and space= or parameters= gives the draws")
    model, settings = schedule_as_parameters(draws.model, schedules)
    return read_inputs(model, with_changes(draws, model, values.fixed | settings).changes)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """What to compare between arms, checked."""

    request: Runner  # of the baseline, with its count of infections first among the outputs
    model: Model
    confidence: float
    options: Options  # with the `at` and `period` of R0, which the runs do not take

    @property
    def inputs(self) -> Inputs:
        return dataclasses.replace(self.request.inputs, model=self.model)

    @classmethod
    def read(
        cls,
        model: Model,
        times: GivenTimes,
        parameters: GivenParameters,
        outputs: GivenOutputs,
        options: Options,
        confidence: float,
    ) -> "Comparison":
        require_model(model)
        require_incidence(model)
        request.require_times(times, ("infections",))
        if len(times := request.read_times(times)) < 2:
            raise InputError("infections are counted from the first of the times to the last; give times=[start, end]")
        if outputs is None:
            usual = ["prevalence"] if "prevalence" in model.shapes else model.infected
            names = tuple(name for name in usual if name not in (*_OWN_NAMES, *model.parameters))
        else:
            names = tuple(name for name in request.read_outputs(model, outputs) if name != "R0")
        for name in names:
            if name in _OWN_NAMES:
                raise InputError(f"the comparison uses the name {name!r}; rename it in the model, or leave it out")
            if name not in model.shapes:
                raise InputError(f"{name!r} is not compared; outputs lists states and outputs that change over time")
        counted = Runner.read(counting(model), times, parameters, (COUNT, *names), options.for_runs)
        return cls(counted, model, read_probability("confidence", confidence), options)

    def runner(self, model: Model) -> Runner:
        return dataclasses.replace(self.request, inputs=Inputs(counting(model), {}, {}))

    def check(self, arms: Mapping[str, Inputs], size: int) -> None:
        """Refuse, before any run, what a later scenario would be refused for."""
        self.request.require_memory(size * (len(arms) + 4))
        for name, arm in arms.items():
            with _in_scenario(name):
                self.request.check_start(arm.start)

    def run(self, arms: Mapping[str, Inputs], draws: Inputs, seed: int) -> xr.Dataset:
        size = draws.size or 1
        self.check(arms, size)
        r0_arms, runs = self._r0_arms(arms), {}
        with_r0 = bool(r0_arms)
        with progress("Scenarios", len(arms)) as advance:
            for name, arm in arms.items():
                runs[name] = self._run_arm(arm, size, r0_arms.get(name))
                advance(1)
        status = np.stack([part.status for part in runs.values()])
        usable = np.count_nonzero(status, axis=0) == 0
        for name, part in runs.items():
            if failures := datasets.describe_failures(part.status, draws.varied):
                warn(f"In {name!r}, {failures} Every scenario is summarised on the {usable.sum():,} draws left.")
        variables = self._summaries(list(runs.values()), usable, draws.size is not None)
        sample, rows = (("sample",), slice(None)) if draws.size else ((), 0)
        if draws.size:
            totals = np.stack([part.values[COUNT][:, -1] for part in runs.values()])
            variables["infections.draws"] = xr.Variable(("scenario", "sample"), totals, self._count_unit())
            if with_r0:
                r0 = np.stack([part.values["R0"] for part in runs.values()])
                variables["R0.draws"] = xr.Variable(("scenario", "sample"), r0)
        variables["status"] = xr.Variable(("scenario", *sample), status[:, rows])
        coordinates = dict(scenario=list(arms), statistic=list(paired_intervals.STATISTICS))
        varied = {key: value for key, value in datasets.varied_coordinates(draws).items() if key not in variables}
        attributes = result_attributes.attributes(
            self._r0_options if with_r0 else self.request.options, provenance(list(runs.values()), {}, status), seed
        )
        counts = dict(n=size, failed=int(size - usable.sum()), confidence=self.confidence)
        return xr.Dataset(
            variables,
            coordinates | datasets.output_coordinates(self.request) | varied,
            dict(model=self.model.name, **attributes, **counts),
        )

    @property
    def _r0_options(self) -> Options:
        return at_horizon(self.options, self.request.times)

    def _r0_arms(self, arms: Mapping[str, Inputs]) -> dict[str, Inputs]:
        """The inputs that give each arm's R0. Empty if there is none."""
        if not has_r0(self.model):
            return {}
        arms = {name: without_schedules(arm, self.model, self._r0_options) for name, arm in arms.items()}
        try:
            for arm in arms.values():
                timeless_outputs.check(arm.model, ("R0",), self._r0_options)
        except InputError as error:
            warn(f"R0 is left out of the comparison: {error}")
            return {}
        return arms

    def _run_arm(self, arm: Inputs, size: int, for_r0: Inputs | None) -> Runs:
        runner = self.runner(arm.model)
        runs = runner.run(dataclasses.replace(arm, model=runner.model))
        values, status = runs.values | {COUNT: runs.values[COUNT] - runs.values[COUNT][:, :1]}, runs.status
        if for_r0 is not None:
            r0 = timeless_outputs.evaluate(for_r0, ("R0",), self._r0_options)
            values, status = (
                values | {"R0": np.broadcast_to(r0.values["R0"], len(status))},
                np.where(status != 0, status, r0.status),
            )
        finite = np.all([np.isfinite(value).reshape(len(value), -1).all(axis=1) for value in values.values()], axis=0)
        status = np.where((status == 0) & ~finite, Status.NOT_FINITE, status).astype(np.int8)
        # A scenario that sets all that the draws vary runs once.
        values = {name: np.broadcast_to(value, (size, *value.shape[1:])) for name, value in values.items()}
        return dataclasses.replace(runs, values=values, status=np.broadcast_to(status, size))

    def _summaries(self, runs: list[Runs], usable: np.ndarray, uncertain: bool) -> dict[str, xr.Variable]:
        runner, rows = self.request, dict[str, list[np.ndarray]]()
        reference = {name: value[usable] for name, value in runs[0].values.items()}
        for part in runs:
            values = {name: value[usable] for name, value in part.values.items()}
            averted = reference[COUNT] - values[COUNT]
            averted_share = np.where(averted == 0, 0.0, averted / np.where(reference[COUNT], reference[COUNT], np.nan))
            paired = dict(infections=values.pop(COUNT), averted=averted, averted_share=averted_share)
            for name, value in values.items():
                paired |= {name: value, f"{name}.difference": value - reference[name]}
            found = {name: paired_intervals.spread(value, self.confidence, uncertain) for name, value in paired.items()}
            if "R0" in values:
                under, usually = values["R0"] < 1, reference["R0"] < 1
                found["probability"] = paired_intervals.share(under, self.confidence, uncertain)
                found["probability.difference"] = paired_intervals.share_difference(
                    under, usually, self.confidence, uncertain and part is not runs[0]
                )
            for name, statistics in found.items():
                rows.setdefault(name, []).append(statistics)

        def variable(name: str) -> xr.Variable:
            source = name.removesuffix(".difference")
            if source in runner.outputs:
                dims, unit = runner.dims(source), result_attributes.unit_attributes(self.model, source)
            else:
                dims = () if source in ("R0", "probability") else ("time",)
                unit = self._count_unit() if source in ("infections", "averted") else {}
            return xr.Variable(("scenario", "statistic", *dims), np.stack(rows[name]), unit)

        return {name: variable(name) for name in rows}

    def _count_unit(self) -> dict[str, str]:
        unit = _infection_unit(self.model)
        return dict(units=unit) if unit else {}


def _infection_unit(model: Model) -> str:
    """The unit of incidence without its time, if the model gives it in that form."""
    unit, per_time = model.units.get("incidence", ""), f" per {model.time_unit}"
    return unit.removesuffix(per_time) if unit.endswith(per_time) else ""


def _is_schedule(change: object) -> bool:
    return any(isinstance(item, Schedule) for item in (change if isinstance(change, list | tuple) else [change]))


def _called(name: str) -> str:
    return "the baseline" if name == BASELINE else f"the scenario {name!r}"


@contextlib.contextmanager
def _in_scenario(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"in {_called(name)}: {error}") from None
