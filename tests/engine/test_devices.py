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
from hivjax.engine.diffrax.batch import chunk_function, chunk_size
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
    export = jax.export.export(jax.jit(chunk_function(problem, METHODS[method])), platforms=["cuda"])
    text = export(inputs, np.linspace(0, 1, 200), (1e-6, 1e-9, 1000.0, 0.0)).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


def test_chunks_are_sized_for_a_gpus_memory():
    problem, _ = problem_and_inputs(CHAIN)

    def size(memory):
        return chunk_size(
            problem,
            METHODS["explicit"],
            1000,
            SimpleNamespace(platform="gpu", memory_stats=lambda: dict(bytes_limit=memory)),
        )

    assert 1000 < size(16e9) == 8 * size(2e9)
    assert size(16e9) * 1000 * 20 * 8 < 16e9 / 4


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
    batch = hj.latin_hypercube(hj.Space.around(model, 0.25), 64, seed=0)
    exact = hj.simulate(model, times, batch, outputs=["prevalence"], rtol=1e-9).prevalence
    result = hj.simulate(model, times, batch, outputs=["prevalence"], dtype="float32")
    assert (result.attrs["backend"], result.attrs["dtype"], result.attrs["rtol"]) == ("diffrax", "float32", 1e-4)
    assert 1e-7 < (abs(result.prevalence - exact) / exact.max("time")).max() < 1e-3
    assert (result.prevalence == result.prevalence.astype(np.float32)).all()


def test_float32_refuses_jumps():
    with pytest.raises(hj.InputError, match="times of jumps"):
        hj.simulate(CHAIN.replace(jumps=lambda p: 0.5), [0, 1], dtype="float32")
