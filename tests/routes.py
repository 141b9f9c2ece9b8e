"""What the tests of both back ends share."""

from hivjax.engine.options import Options
from hivjax.runs.runner import Runner

ROUTES = [("simd", "explicit"), ("simd", "rosenbrock"), ("diffrax", "explicit")]


def run_and_slopes(model, times, keys, parameters=None, **solver):
    runner = Runner.read(model, times, parameters, None, Options(**solver))
    runs, slopes = runner.derivatives(runner.inputs, keys)
    assert runs.status == 0 and runs.backend == solver.get("backend", "simd")
    return {name: value[0] for name, value in runs.values.items()}, {name: it[0] for name, it in slopes.items()}
