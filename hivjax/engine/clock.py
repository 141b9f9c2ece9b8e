"""A run's place in time: where each step ends, whether it stands, and when to cross. Both back ends run this."""

import math
from typing import Generic, NamedTuple

from hivjax.engine import control
from hivjax.engine.control import Namespace, S
from hivjax.engine.problem import Discontinuities, Status
from hivjax.engine.troughs import is_careful

# A step this share of the time scale always stands in a careful run. No relative tolerance can be met by a chain of
# states as they start from nothing.
_LEAST_CAREFUL_STEP = 1e-10
_IRREGULAR_STEPS = 100  # the fewest in a run whose rates may have a narrow peak anywhere
_QUICK = 1e-7  # crossings closer than this share of a run may be chatter
_QUICK_CROSSINGS = 10  # in a row, and one more for each mode, are
_LOOK_AHEAD = 0.25  # of a step


class Clock(NamedTuple, Generic[S]):
    t: S
    proposal: S  # for the next step's length
    steps: S
    end: S
    least: S  # a step no longer than this stands whatever its error
    span: S  # of the whole run
    # The rest serve discontinuities.
    gap: S
    stop: S  # the next one that can be foreseen
    longest: S  # step
    aim: S  # just short of where the last step found that a mode ends
    crossed: S  # when the last mode that had to be located ended
    quick: S  # how many have in a row


SMOOTH_FIELDS = 6


class Trial(NamedTuple, Generic[S]):
    """What a step to the time `t` found."""

    t: S
    error: S  # its terms, summed
    limit: float
    power: S  # as `control.next_proposal` takes it
    sound: S
    zero: S | None  # the share of the step at which a mode ends


class Verdict(NamedTuple, Generic[S]):
    clock: Clock[S]
    accepted: S
    reach: S  # the step gives the outputs up to this time
    crossing: S | bool


def start_clock(xp: Namespace, switching: Discontinuities | None, start: S, last_time: S, care: S) -> Clock[S]:
    """All but the first step and stop. A run with discontinuities starts a gap late, past any jump at its start."""
    end, never = control.run_end(xp, start, last_time), abs(start) + math.inf
    scale, zero = xp.maximum(abs(start), abs(end)), xp.where(never > 0.0, 0.0, start)
    least = xp.where(is_careful(care), scale * _LEAST_CAREFUL_STEP, 0.0)
    gap = scale * control.jump_gap(start)
    return Clock(
        start + gap if switching else start, zero, zero, end, least, end - start, gap, never, never, never, -never, zero
    )


def foreseeing(xp: Namespace, switching: Discontinuities, clock: Clock[S], stop: S, longest: S) -> Clock[S]:
    """The clock with what `Discontinuities.next_stop` gave."""
    longest = xp.minimum(longest, clock.span * (1 / _IRREGULAR_STEPS)) if switching.irregular else longest
    return clock._replace(stop=stop, longest=longest, proposal=xp.minimum(longest, clock.proposal))


def landing(xp: Namespace, switching: Discontinuities | None, clock: Clock[S]) -> S:
    """The next step may not pass this time."""
    if not switching:
        return clock.end
    nearest = xp.minimum(clock.stop - clock.gap, xp.minimum(clock.aim, clock.end) if switching.locates else clock.end)
    return xp.maximum(nearest, clock.t + clock.gap)


def look_ahead(xp: Namespace, clock: Clock[S], h: S, rtol: S) -> S:
    """How far past a step, as a share of it, the end of a mode is worth foreseeing."""
    return xp.maximum(_window(xp, clock, rtol) / h, _LOOK_AHEAD)


def resolving(xp: Namespace, clock: Clock[S], h: S, wiggle: S) -> S:
    """The margins' error terms, or none for a step so short that a margin must have jumped in it."""
    return xp.where(h > clock.span * _QUICK, wiggle, 0.0)


def judge(xp: Namespace, switching: Discontinuities | None, clock: Clock[S], trial: Trial[S], rtol: S) -> Verdict[S]:
    t, h = trial.t, trial.t - clock.t
    accepted = (trial.error <= xp.where(h <= clock.least * 1.5, math.inf, trial.limit)) & trial.sound
    power, landed = xp.where(trial.sound, trial.power, 0.0), t >= landing(xp, switching, clock)
    proposal = control.next_proposal(xp, h, clock.proposal, power, accepted, landed, clock.least)
    reach, crossing, aim = t, False, clock.aim
    if switching:
        if switching.bounds_steps:
            proposal = xp.minimum(clock.longest, proposal)
        if trial.zero is not None:
            ends, window = clock.t + trial.zero * h, _window(xp, clock, rtol)
            overshot = accepted & (ends <= t + clock.gap)
            near = (ends - xp.where(overshot, clock.t, t) <= window) & (ends <= clock.end + clock.gap)
            crossing, aim = accepted & near, xp.where(accepted, ends - window * 0.5, aim)
            proposal, accepted = xp.where(overshot, clock.proposal, proposal), accepted & ~overshot
        crossing = (accepted & (t >= clock.stop - clock.gap)) | crossing
        # An output at a jump's time is from before it, and one at an event's time from after.
        reach = xp.minimum(clock.stop - clock.gap, t) if switching.resets else t + clock.gap * 3.0
    reach, now, steps = xp.where(accepted, reach, -math.inf), xp.where(accepted, t, clock.t), clock.steps + 1.0
    return Verdict(clock._replace(t=now, proposal=proposal, steps=steps, aim=aim), accepted, reach, crossing)


def is_over(clock: Clock[S], reach: S, max_steps: S) -> S:
    return (reach >= clock.end) | control.is_vanishing(clock.t, clock.proposal) | (clock.steps >= max_steps)


def status(xp: Namespace, clock: Clock[S], reach: S, error: S, max_steps: S) -> S:
    finished, out_of_steps = reach >= clock.end, clock.steps >= max_steps
    return control.status_after(xp, clock.t, clock.proposal, finished, error < math.inf, out_of_steps)


def horizon(xp: Namespace, switching: Discontinuities, clock: Clock[S], rtol: S) -> S:
    """How far a crossing may go."""
    farthest = xp.minimum(_window(xp, clock, rtol), clock.end - clock.t + clock.gap) if switching.locates else clock.gap
    return xp.maximum(xp.minimum(clock.stop - clock.t, farthest * 2.0), 0.0)


def past_crossing(
    xp: Namespace, switching: Discontinuities, clock: Clock[S], t: S, fresh: S, unsettled: S, fallen: S, status: S
) -> tuple[Clock[S], S]:
    """The clock and status at `t`. The step before says little about the one after, so `fresh` is a new first guess."""
    proposal, quick, crossed = xp.minimum(fresh, clock.proposal), clock.quick, clock.crossed
    if switching.locates:
        located = clock.stop - clock.t > clock.gap * 2.0
        again = located & (t - crossed < clock.span * _QUICK)
        counted = again | (located & fallen) if switching.may_give_up else again  # it may only be comparing noise
        quick, crossed = xp.where(counted, quick + 1.0, xp.where(located, 0.0, quick)), xp.where(located, t, crossed)
        # The step may have been too long to see a mode that ends soon after it begins.
        proposal = xp.where(again, xp.maximum(proposal * 0.25, clock.gap * 64.0), proposal)
        unsettled = unsettled | (quick > float(_QUICK_CROSSINGS + switching.mode_count))
    moved = clock._replace(t=t, proposal=proposal, aim=clock.span + math.inf, crossed=crossed, quick=quick)
    return moved, xp.where(unsettled, float(Status.CHATTER), status)


def _window(xp: Namespace, clock: Clock[S], rtol: S) -> S:
    """A mode that ends this soon is crossed in a straight line."""
    return xp.maximum(xp.minimum(clock.proposal, clock.span) * xp.minimum(rtol * 4.0, 1e-3), clock.gap * 4.0)
