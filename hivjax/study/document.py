"""Parses a study file's TOML, within limits, and explains the slips that people make in it."""

import re
import tomllib

from hivjax.errors import InputError

MAX_BYTES = 250_000
MAX_DEPTH = 12

_TOO_DEEP = f"tables and lists nest more than {MAX_DEPTH} deep; flatten them"
# tomllib's time and memory grow with the square of a dotted key's length, so a long one never reaches it.
_LONG_DOTTED_KEY = re.compile(r"""\.(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){30}""")
_HINTS = (
    (r"[“”‘’„«»]", 'use straight quotes (") in place of curly ones'),
    (r"[\u00a0\u2007\u202f\u200b]", "it holds a special space; type it again"),
    (r"[−–—]\s*\d", "write a minus sign as a hyphen (-)"),
    (r'=\s*"[^"]*\\', "write paths with forward slashes"),
    (r"=\s*[-+]?\d+,\d", "write numbers with a decimal point and no commas, and lists in square brackets"),
    (r"[=\[,]\s*-?\.\d|\d\.\s*(?:[,\]]|$)", "write a digit on both sides of a decimal point, as in 0.5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*\(", "write lists in square brackets"),
    (r"=\s*\[?\s*(?!true|false|inf|nan)(?:[^\W\d]|[\d.]+\s*%)", 'put text in quotes, as in "25%"'),
    (r"^\s*[^\s\"'\[=][^=\"']*[^\w\s.=-][^=\"']*=|^\s*\w+ +\w[^=]*=", "put a name with spaces or symbols in quotes"),
    (r"^\s*[\w-]+\s*:", "write key = value"),
)


def parse(text: str) -> dict[str, object]:
    if _LONG_DOTTED_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text)) from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:
        raise InputError("a number has thousands of digits; shorten it") from None
    _check_values(document, ())
    return document


def _check_values(value: object, path: tuple[str, ...], depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"{'.'.join(path[:2])}: {_TOO_DEEP}")
    if isinstance(value, dict):
        for key, item in value.items():
            _check_values(item, (*path, key), depth + 1)
    elif isinstance(value, list):
        for item in value:
            _check_values(item, path, depth + 1)
    elif isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise InputError(
            f"{'.'.join(path)}: a whole number must be under 2^63; give a smaller one, or write it as 1e20"
        )


def _explain(message: str, text: str) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", message)
    reason = message[: place.start() if place else None][:120]
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    line = lines[number - 1].strip()[:200]
    if "twice" in reason or "overwrite" in reason or "Duplicate" in reason:
        hint = "give each key once, and write [[name]] to repeat an analysis"
    else:
        hints = (hint for pattern, hint in _HINTS if re.search(pattern, line))
        hint = next(hints, "check the quotes, brackets and commas here and just above")
    return f"line {number}, {line[:80]!r}: {reason[0].lower()}{reason[1:]}; {hint}"
