"""How large a model this back end solves implicitly. It can be read without importing diffrax."""

from hivjax.engine.methods.method import Method
from hivjax.engine.problem import Problem
from hivjax.errors import InputError

# The factors of a dense Jacobian this large take a tenth of a second a step, and eight times that at twice the size.
MAX_IMPLICIT_STATES = 1200

TOO_LARGE = (
    f"On the diffrax back end an implicit method factorises a dense Jacobian, which past {MAX_IMPLICIT_STATES:,} "
    "states would take minutes a run"
)
NOT_TRIED = f"{TOO_LARGE}, so none was tried. If the model is stiff, raise max_steps, or use backend='simd'."


def is_affordable(problem: Problem, method: Method) -> bool:
    return not method.solves or problem.states.size <= MAX_IMPLICIT_STATES


def require_affordable(problem: Problem, method: Method) -> None:
    if not is_affordable(problem, method):
        raise InputError(
            f"{TOO_LARGE}, and solver={method.name!r} would have {problem.states.size:,} here; leave out solver="
        )
