"""Rodas5P, a Rosenbrock method of order 5 for stiff models (Steinebach 2023)."""

import numpy as np

from hivjax.engine.methods.method import Attempt, Method, Scalar, System, V, combine

# Nodes, weights of ∂f/∂t, stage weights, couplings, dense output.
_GAMMA = 0.21193756319429014
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
_DRIFT = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
_STAGES = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
)
_COUPLINGS = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)  # fmt: skip
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)  # fmt: skip
# The paper's form, y + θ [end − y + (1 − θ)(a + θ b + θ² c)], in powers of θ.
_POWERS = np.diff([np.zeros(8), *_DENSE, np.zeros(8)], axis=0)
_POWERS[0] += (*_STAGES[-1], 1.0)
_PROBE = 0.25
_PROBE_VALUE = _PROBE ** np.arange(1, 5) @ _POWERS
_PROBE_SLOPE = np.arange(1, 5) * _PROBE ** np.arange(4) @ _POWERS


def _step(system: System[V], t: Scalar, y: V, slope: V, h: Scalar) -> Attempt[V]:
    inverse_h = 1.0 / h
    solve, time_slope, sound = system.linearise(t, y, inverse_h * (1 / _GAMMA))
    stages: list[V] = []
    for node, drift, weights, couplings in zip(_NODES, _DRIFT, _STAGES, _COUPLINGS, strict=True):
        point = combine(y, weights, stages)
        right = combine(system.rates(t + h * node, point), couplings, stages, inverse_h) if stages else slope
        if drift and time_slope is not None:
            right = right + time_slope * (h * drift)
        stages.append(solve(right))
    end = point + stages[-1]
    dense = tuple(combine(None, weights, stages) for weights in _POWERS)
    # A very stiff state can end a long step accurately and still be interpolated badly. Solving
    # for the interpolant's defect inside the step measures that error.
    inside = system.rates(t + h * _PROBE, combine(y, _PROBE_VALUE, stages))
    misfit = solve(combine(inside, -_PROBE_SLOPE, stages, inverse_h))
    return Attempt(end, system.rates(t + h, end), (stages[-1], misfit), dense, sound)


RODAS5P = Method("rosenbrock", _step, order=5, dense_degree=4, evaluations=10, solves=9)
