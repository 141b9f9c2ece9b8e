"""Why a run has no R0, in words and as a status."""

import enum
from types import ModuleType

import numpy as np

from hivjax.engine.problem import Status
from hivjax.model.model import Model
from hivjax.model.state_vector import Vectors


class Fault(enum.IntEnum):
    """Of several, the first is reported."""

    NONE = 0
    UNSETTLED = 1
    NO_PERIODIC_STATE = 2
    NEW_INFECTIONS_REMAIN = 3
    INFECTED_ARRIVE = 4
    NOT_FINITE = 5
    MISMATCH = 6
    SINGULAR = 7
    GROWING = 8
    NEGATIVE = 9
    UNLISTED = 10
    NOT_PERIODIC = 11
    RUN_FAILED = 12
    NOT_CONVERGED = 13


_EXPLANATIONS = {
    Fault.UNSETTLED: (
        "its uninfected states do not settle at a state that the rates and totals fix (they may grow or cycle); "
        "supply the state at which to judge an outbreak, as in Model(..., disease_free=dict(S=1000.0))"
    ),
    Fault.NO_PERIODIC_STATE: (
        "its uninfected states do not settle on a cycle of that period (they may grow or die out); "
        "make births and deaths balance over a period, or write the states as shares of the population"
    ),
    Fault.NEW_INFECTIONS_REMAIN: (
        "its new infections do not vanish at the disease-free state; "
        "set any imported infections to zero, and check that `infected` lists every state that transmits"
    ),
    Fault.INFECTED_ARRIVE: (
        "the rates of its infected states do not vanish at the disease-free state; "
        "set any inflow of infected people to zero, and check that `infected` lists only states that carry infection"
    ),
    Fault.NOT_FINITE: (
        "its rates or their slopes are not finite at the disease-free state; "
        "look for a division by zero, and supply disease_free= if the population dies out without infection"
    ),
    Fault.MISMATCH: "new_infections returns more than its rates add to that state; use the same term in both",
    Fault.SINGULAR: (
        "its transition matrix is singular: some infected are never removed, so R0 is infinite or 0/0; "
        "if a parameter of exactly zero closes the way out, give it a tiny value such as 1e-12 to get the limit; "
        "otherwise give every infected state a way out, and leave states that only keep count out of `infected`"
    ),
    Fault.GROWING: (
        "its infected states grow even without new infections; "
        "make new_infections return every route of infection, and check for negative rates"
    ),
    Fault.NEGATIVE: (
        "its next-generation matrix has a negative entry; "
        "check the sign of new_infections, and that no parameter or disease-free state is negative"
    ),
    Fault.UNLISTED: (
        "infection arises from a state that is not in `infected`, so R0 would leave that route out; "
        "list every state that transmits or that leads back to one, such as treated people, needles or virus"
    ),
    Fault.NOT_PERIODIC: (
        "its rates do not repeat with that period; give the exact period, in the model's unit of time. "
        "For seasons and a scale-up together, write the scale-up with hj.schedule and give at= too"
    ),
    Fault.RUN_FAILED: "a run over one period failed; look for a rate that is not finite, or raise max_steps",
    Fault.NOT_CONVERGED: (
        "the iterations for its next-generation matrix did not converge; "
        "look for infected who are hardly ever removed, or merge some groups"
    ),
}


def explain(model: Model, fault: float) -> str:
    if fault == Fault.UNSETTLED and model.disease_free is not None:
        return "its disease_free gives an infected state a value other than zero; set that to zero"
    return _EXPLANATIONS[Fault(int(fault))]


def status_of(xp: ModuleType, fault: Vectors) -> Vectors:
    failure = xp.where(fault <= int(Fault.INFECTED_ARRIVE), int(Status.NO_EQUILIBRIUM), int(Status.NOT_FINITE))
    return xp.where(fault == 0, int(Status.SUCCESS), failure).astype(np.int8)
