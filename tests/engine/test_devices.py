"""What a GPU user needs, as far as it can be checked without one."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import hivjax as hj
from hivjax.engine.binding import engine_inputs, problem_for
from hivjax.engine.diffrax import batch
from hivjax.engine.diffrax.batch import chunk_size, lockstep_for
from hivjax.engine.diffrax.solver import Run
from hivjax.engine.methods import METHODS
from hivjax.model.inputs import read_inputs

CHAIN = hj.Model(
    lambda t, y, p: dict(x=p.rate * (y.x[::-1] - y.x)), initial=dict(x=np.arange(20.0)), parameters=dict(rate=1.0)
)


def problem_and_inputs(model):
    inputs, shared = engine_inputs(read_inputs(model, {"initial.time": np.zeros(4)}))
    return problem_for(model, inputs, shared, model.states), inputs


@pytest.mark.parametrize("method", ["explicit", "rosenbrock"])
@pytest.mark.parametrize("model", [hj.models.get("kaplan"), CHAIN], ids=["scalars", "arrays"])
def test_the_diffrax_path_lowers_for_cuda(model, method):
    problem, inputs = problem_and_inputs(model)
    lockstep, run = lockstep_for(problem, METHODS[method]), Run(inputs, np.linspace(0, 1, 200), 1e-6, 1e-9, 1e3, 0.0)
    state = jax.eval_shape(lockstep.begin, run)
    calls = {lockstep.begin: (run,), lockstep.advance: (run, state, 10), lockstep.finish: (run, state)}
    text = "".join(
        function.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        for function, arguments in calls.items()
    )
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


def gpu(memory=16e9):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: dict(bytes_limit=memory))


def test_chunks_are_sized_for_a_gpus_memory():
    problem, _ = problem_and_inputs(CHAIN)
    large, small = (chunk_size(problem, METHODS["explicit"], 1000, 10**6, [gpu(memory)]) for memory in (16e9, 2e9))
    assert 1000 < large == 8 * small
    assert large * 1000 * 20 * 8 < 16e9 / 4


def test_a_gpu_pads_to_the_next_of_a_few_sizes():
    problem, _ = problem_and_inputs(CHAIN)
    sizes = {n: chunk_size(problem, METHODS["explicit"], 2, n, [gpu()]) for n in (1, 128, 129, 5000, 9000, 10**6)}
    assert sizes == {1: 128, 128: 128, 129: 1024, 5000: 8192, 9000: 65536, 10**6: 65536}
    assert chunk_size(problem, METHODS["explicit"], 2, 4000, [gpu()] * 4) == 1024


def test_results_do_not_depend_on_chunks_or_stretches(monkeypatch):
    rate, times, sizes = np.linspace(0.1, 3, 150), np.array([0, 0.3, 0.3001, 0.3002, 2]), []

    def as_on_a_gpu(*arguments):
        sizes.append(chunk_size(*arguments[:-1], [gpu()]))
        return sizes[-1]

    def run(rate):
        return hj.simulate(CHAIN, times, dict(rate=rate), backend="diffrax", solver="explicit").x.values

    monkeypatch.setattr(batch, "chunk_size", as_on_a_gpu)
    whole, few = run(rate), run(rate[:3])
    assert sizes == [1024, 128]
    assert np.allclose(whole, 9.5 + (np.arange(20) - 9.5) * np.exp(-2 * np.outer(rate, times))[..., None], atol=1e-4)
    assert np.allclose(few, whole[:3], rtol=1e-13, atol=0)
    monkeypatch.setattr(batch, "_FIRST_STRETCH_NUMBERS", 0)
    monkeypatch.setattr(batch, "_STRETCH_SECONDS", 0)
    assert (run(rate[:3]) == few).all()


def decaying(size):
    return hj.Model(
        lambda t, y, p: dict(x=p.rate * (1 - y.x)),
        initial=dict(x=np.full(size, 2.0)),
        parameters=dict(rate=1.0),
        outputs=dict(mean=lambda t, y, p: y.x.mean()),
    )


def test_a_large_model_keeps_its_arrays_whole_and_stores_only_its_outputs(monkeypatch):
    monkeypatch.setattr(batch, "Equations", None)
    model, times = decaying(3000), np.linspace(0, 1, 500)
    inputs, shared = engine_inputs(read_inputs(model, {"initial.time": np.zeros(1)}))
    lockstep = lockstep_for(problem_for(model, inputs, shared, ("mean",)), METHODS["explicit"])
    state = jax.eval_shape(lockstep.begin, Run(inputs, times, 1e-6, 1e-9, 1e3, 0.0))
    assert sum(part.size for part in jax.tree.leaves(state)) < 10 * 3000


def test_no_dense_jacobian_of_thousands_of_states():
    model, options = decaying(1500), dict(outputs=["mean"], backend="diffrax")
    with pytest.raises(hj.InputError, match=r"dense Jacobian.*1,200 states.*1,500"):
        hj.simulate(model, [0, 1], solver="rosenbrock", **options)
    with pytest.raises(hj.InputError, match="dense Jacobian"):
        jax.jit(lambda rate: hj.solve(model, [0, 1], dict(rate=rate), solver="rosenbrock"))(1.0)
    with pytest.warns(hj.ResultWarning) as heard:
        result = hj.simulate(model, [0, 1], dict(rate=[1, 1e7]), max_steps=200, **options)
    assert any("none was tried" in str(warning.message) for warning in heard)
    assert result.status.values.tolist() == [0, 1] and result["mean"][0, 1] == pytest.approx(1 + np.exp(-1))


def test_chunks_go_to_every_device():
    script = """
import jax, numpy as np, hivjax as hj
from hivjax.engine.diffrax import batch as diffrax_batch
used, plain = set(), diffrax_batch.map_chunks
def watched(function, *arguments):
    def run(chunk):
        result = function(chunk)
        used.update(result[1].devices())
        return result
    return plain(run, *arguments)
diffrax_batch.map_chunks = watched
model = hj.Model(lambda t, y, p: dict(x=-p.rate * y.x), initial=dict(x=1.0), parameters=dict(rate=1.0))
rate = np.tile(np.linspace(0, 2, 256), 3)
x = hj.simulate(model, [0, 1], dict(rate=rate), backend="diffrax", solver="explicit").x[:, 1].values
assert len(used) == 3 and np.allclose(x, np.exp(-rate), rtol=1e-5) and (x[:256] == x[512:]).all()
"""
    environment = os.environ | dict(JAX_NUM_CPU_DEVICES="3")
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=300)


@pytest.mark.parametrize(("name", "end"), [("drug_use", 60), ("three_stage_reduced", 15)])
def test_float32_has_its_stated_accuracy(name, end):
    model, times = hj.models.get(name), np.arange(end + 1.0)
    design = hj.latin_hypercube(hj.Space.around(model, 0.25), 64, seed=0)
    exact = hj.simulate(model, times, design, outputs=["prevalence"], rtol=1e-9).prevalence
    result = hj.simulate(model, times, design, outputs=["prevalence"], dtype="float32")
    assert (result.attrs["backend"], result.attrs["dtype"], result.attrs["rtol"]) == ("diffrax", "float32", 1e-4)
    assert 1e-7 < (abs(result.prevalence - exact) / exact.max("time")).max() < 1e-3
    assert (result.prevalence == result.prevalence.astype(np.float32)).all()


def test_float32_refuses_jumps():
    with pytest.raises(hj.InputError, match="times of jumps"):
        hj.simulate(CHAIN.replace(jumps=lambda p: 0.5), [0, 1], dtype="float32")
