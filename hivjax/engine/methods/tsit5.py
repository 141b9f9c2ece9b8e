"""Tsit5, an explicit Runge-Kutta pair of orders 5 and 4 (Tsitouras 2011)."""

from hivjax.engine.methods.method import Attempt, Method, Scalar, System, V, combine

# Nodes, stage weights, error weights, and the dense output's coefficients of θ², θ³, θ⁴.
_NODES = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
_STAGES = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
)
_ERROR = (
    -0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629,
    0.5823571654525552, -0.45808210592918697, 0.015151515151515152,
)  # fmt: skip
_DENSE = (
    (-2.763706197274826, 0.1317, 3.9302962368947516, -12.411077166933676, 37.50931341651104, -27.896526289197286, 1.5),
    (2.9132554618219126, -0.2234, -5.941033872131505, 30.33818863028232, -88.1789048947664, 65.09189467479366, -4.0),
    (-1.0530884977290216, 0.1017, 2.490627285651253, -16.548102889244902, 47.37952196281928, -34.87065786149661, 2.5),
)


def _step(system: System[V], t: Scalar, y: V, slope: V, h: Scalar) -> Attempt[V]:
    stages = [slope]
    for node, (*older, newest) in zip(_NODES, _STAGES, strict=True):
        # Only one operation waits for the newest stage.
        end = (combine(y, older, stages, h) if older else y) + stages[-1] * (h * newest)
        stages.append(system.rates(t + h * node, end))
    dense = (slope * h, *(combine(None, weights, stages, h) for weights in _DENSE))
    return Attempt(end, stages[-1], (combine(None, _ERROR, stages, h),), dense)


TSIT5 = Method("explicit", _step, order=5, dense_degree=4, evaluations=6)
