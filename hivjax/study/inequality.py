"""Constraints written as text, such as "contamination <= turnover". They are parsed, never run as Python."""

import ast
import functools
import itertools
import re
from collections.abc import Callable, Mapping

import jax.numpy as jnp

from hivjax.errors import InputError, require_known
from hivjax.model.elements import value_of
from hivjax.model.inputs import canonical_key
from hivjax.model.model import Model
from hivjax.model.types import Number

MAX_LENGTH = 300

# A name in backticks may hold anything. A plain one may be a word of Python's, such as lambda.
_NAME = re.compile(r"`([^`]*)`|(?<![\w.])([^\W\d][\w.]*+(?:\[[^][]*\])?)(?!\s*\()")
_SYMBOLS = str.maketrans({"≤": "<=", "≥": ">=", "−": "-", "×": "*", "·": "*", "^": "**"})
_OPERATORS: dict[type, Callable[..., Number]] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
    ast.USub: jnp.negative,
    ast.UAdd: jnp.positive,
}
_FUNCTIONS: dict[str, Callable[..., Number]] = dict(exp=jnp.exp, log=jnp.log, sqrt=jnp.sqrt, abs=jnp.abs, sum=jnp.sum)
_SIGNS = {ast.Lt: 1.0, ast.LtE: 1.0, ast.Gt: -1.0, ast.GtE: -1.0}
_EXPECTED = 'expected an inequality such as "a + b <= 1", with + - * / ^, exp, log, sqrt, abs and sum'

Term = Callable[[Mapping[str, Number]], Number]


def read_inequality(text: str, model: Model) -> Term:
    """A function of `p` whose value is at least 0 where the inequality holds."""
    if len(text) > MAX_LENGTH:
        raise InputError(f'a constraint may have {MAX_LENGTH} characters; write a function and name it "file.py:name"')
    keys: list[str] = []

    def stand_in(found: re.Match[str]) -> str:
        keys.append(canonical_key(model, found[2] or found[1]))
        return f" _{len(keys) - 1}"

    source = _NAME.sub(stand_in, text).translate(_SYMBOLS).strip()
    try:
        tree = None if "#" in source else ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, MemoryError):
        tree = None
    if not (keys and isinstance(tree, ast.Compare) and all(type(sign) in _SIGNS for sign in tree.ops)):
        raise InputError(_EXPECTED)
    names = {f"_{index}": functools.partial(value_of, model, key=key) for index, key in enumerate(keys)}
    sides = [_term(side, names) for side in (tree.left, *tree.comparators)]
    signs = [_SIGNS[type(sign)] for sign in tree.ops]

    def margin(p: Mapping[str, Number]) -> Number:
        pairs = zip(signs, itertools.pairwise(side(p) for side in sides), strict=True)
        return functools.reduce(jnp.minimum, (jnp.min(sign * (right - left)) for sign, (left, right) in pairs))

    return margin


def _term(node: ast.expr, names: Mapping[str, Term]) -> Term:
    match node:
        case ast.Constant(value=int() | float() as value):
            return lambda p: float(value)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
            function, operands = _OPERATORS[type(operator)], [node.left, node.right]
        case ast.UnaryOp(op=operator) if type(operator) in _OPERATORS:
            function, operands = _OPERATORS[type(operator)], [node.operand]
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            require_known("function", name, _FUNCTIONS)
            function, operands = _FUNCTIONS[name], [argument]
        case _:
            raise InputError(_EXPECTED)
    terms = [_term(operand, names) for operand in operands]
    return lambda p: function(*(term(p) for term in terms))
