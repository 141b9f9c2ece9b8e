"""Whether R0 comes from whole matrices or, for a model of large arrays, from products with them."""

from hivjax.compiler.loops.blocks import FEWEST_MEMBERS
from hivjax.engine.options import Options
from hivjax.errors import InputError
from hivjax.model.model import Model
from hivjax.model.state_vector import StateVector

MAX_STATES = 50_000
MAX_DENSE_STATES = 1000

_FEWEST_STATES = 100


def is_sparse(model: Model, options: Options) -> bool:
    """For a model with constant rates. Raises InputError if it is too large for either route."""
    if (size := StateVector.of(model).size) > MAX_STATES:
        raise InputError(f"R0 is limited to {MAX_STATES:,} states, and {model.name} has {size:,}; merge some groups")
    may_be_dense = size <= MAX_DENSE_STATES
    if size < _FEWEST_STATES or (
        may_be_dense and not (options.wants_simd and size >= FEWEST_MEMBERS * len(model.states))
    ):
        return False
    from hivjax.reproduction.sparse.structure import structure_or_reason

    if not isinstance(found := structure_or_reason(model), str):
        return not may_be_dense or found.block_size >= FEWEST_MEMBERS
    require_dense(model, f"R0 of a model that cannot be compiled to loops ({found})", "merge some groups")
    return False


def require_dense(model: Model, subject: str, advice: str) -> None:
    if (size := StateVector.of(model).size) > MAX_DENSE_STATES:
        raise InputError(
            f"{subject} is limited to {MAX_DENSE_STATES:,} states, and {model.name} has {size:,}; {advice}"
        )
