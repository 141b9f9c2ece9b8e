"""Makes problems from rates and events: finds their switches, and decides which to hold."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.switches.piecewise import Piecewise
from hivjax.engine.discontinuities import Switching, Trigger
from hivjax.engine.guards import find_guards
from hivjax.engine.problem import Arrays, OfState, Problem, Watch
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Number, States

_INSTANT = (
    "The model tests the time with ==, which holds for no length of time and so has no effect. "
    "For a change at an instant use hj.Event(reset, at=...), and for a spell use (t >= start) & (t < end)."
)
_HIDDEN = (
    "The rates compare or round numbers inside a long loop or a large sort, where the solver cannot find the switch, "
    "so derivatives leave out its moving. Write it outside, or use a method without derivatives, such as hj.morris."
)


@dataclasses.dataclass(eq=False)
class Dynamics:
    """What the problems of one system share, whichever outputs they keep. The first five fields are a `Problem`'s."""

    defaults: Arrays
    shared: frozenset[str]
    states: StateVector
    start: Callable[[Arrays], States]
    rates: OfState
    triggers: Sequence[Trigger] = ()
    counts: Collection[str] = ()  # the states that count people

    def __post_init__(self) -> None:
        def with_conditions(t: Number, y: States, inputs: Arrays) -> tuple[States, list[jax.Array]]:
            return self.rates(t, y, inputs), [jnp.asarray(it.when(t, y, inputs)) > 0 for it in self.triggers if it.when]

        self._blank = self.states.split(np.zeros(self.states.size))
        self._piecewise = Piecewise(with_conditions, self._blank, self.defaults)
        self._guards, self._exhaustible = find_guards(
            self._piecewise, self.states, self.start, self.defaults, self.shared
        )

    def problem(self, observe: OfState, order: int = 0) -> Problem:
        """`order` is how many times its runs can be differentiated across switches and events."""
        piecewise, counts = self._piecewise, tuple(np.flatnonzero(self.states.mask(self.counts)).tolist())
        outputs = Piecewise(lambda *point: (observe(*point), []), self._blank, self.defaults) if order else None
        cautions = {_INSTANT: piecewise.tests_an_instant, _HIDDEN: piecewise.hides_switch and order > 0}
        smooth = Problem(
            self.defaults,
            self.shared,
            self.states,
            self.start,
            piecewise.values if piecewise.has_roots else self.rates,
            outputs.values if outputs and outputs.has_roots else observe,
            Watch(self.states.size, counts, observe),
            has_jacobian=self._has_jacobian(),
            has_dates=bool(self.triggers),
            cautions=frozenset(text for text, applies in cautions.items() if applies),
        )
        switches = [number for number in range(len(piecewise.switches)) if number not in self._guards]
        if not (switches or self.triggers or piecewise.has_landmarks or piecewise.irregular):
            return smooth

        def holding(held: list[int], unheld: Problem | None = None) -> Problem:
            switching = Switching(piecewise, held, self.triggers, order, may_give_up=unheld is not None)
            rates, watch = switching.rates if switches else smooth.rates, smooth.watch
            if switching.locates or switching.resets:
                others = functools.partial(switching.sensitive, exhaustible=self._exhaustible)
                watch = watch._replace(observe=lambda *point: observe(*point) | {"/others": others(*point)})
            return dataclasses.replace(smooth, rates=rates, switching=switching, unheld=unheld, watch=watch)

        # Values need no more than a stop at a timed switch. Derivatives need to know which one it was.
        held = [number for number in switches if order or not piecewise.switches[number].timed]
        fewest = [
            number for number in held if number in piecewise.in_conditions or not piecewise.switches[number].states
        ]
        return holding(held, None if order or held == fewest else holding(fewest))

    def _has_jacobian(self) -> bool:
        try:
            if self._piecewise.has_callback:
                jax.eval_shape(jax.jacfwd(self.rates, (0, 1)), 0.0, self._blank, self.defaults)
        except ValueError:
            return False
        return True
