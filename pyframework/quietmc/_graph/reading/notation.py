"""Respells a formula as Python, remembering where each character came from."""

import keyword
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

from quietmc._base.errors import InputError

LONGEST_FORMULA = 100_000

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][-+−]?[0-9]+)?)
    | (?P<superscript>⁻?[{_SUPERSCRIPTS}]+)
    | (?:(?:np|numpy|math)\.)?(?P<name>[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*)
    | (?P<space>\s+)
    | (?P<symbol>\*\*|//|[<>=!]=|&&|\|\||.)""",
    re.VERBOSE | re.DOTALL,
)
_SYMBOLS = {
    **{symbol: symbol for symbol in "+ - * / // % ** < <= > >= == != ( ) [ ] , @ :".split()},
    **dict.fromkeys("−–", "-"),
    **dict.fromkeys("×·⋅", "*"),
    **dict.fromkeys(("&", "&&"), "and"),
    **dict.fromkeys(("|", "||"), "or"),
    **{"^": "**", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "~": "not"},
}
#: Numbers as people write them in prose, which would parse as something else.
_MISREAD = [
    (
        re.compile(r"[0-9](?=,0[0-9]{2}(?![0-9]))"),
        "a comma separates arguments. Write thousands as 1000 or 1_000.",
    ),
    (
        re.compile(r"(?<![\w.])[0-9.]+(?=%\s+[-+−–])"),
        "% is the remainder of a division. Write 5% as 0.05.",
    ),
]
_KEYWORDS = ("if", "else", "and", "or", "not")


def normalise(name: str) -> str:
    """Return the one spelling of names that look alike, such as the two letters mu."""
    return unicodedata.normalize("NFKC", name)


def names_in(formula: str) -> set[str]:
    """Return the names that a formula holds."""
    return {token["name"] for token in _TOKEN.finditer(formula) if token["name"]}


def with_numbers(formula: str, numbers: Mapping[str, float]) -> str:
    """Return a formula with some names replaced.

    Examples
    --------
    >>> with_numbers("s[i] - ii", {"i": 2})
    's[(2)] - ii'
    """
    return _TOKEN.sub(
        lambda x: f"({numbers[x['name']]!r})" if x["name"] in numbers else x[0], formula
    )


def require_names(names: Iterable[object], what: str) -> None:
    """Raise `InputError` unless a formula could refer to each name, and tell it from the rest."""
    seen = set()
    for name in names:
        token = _TOKEN.fullmatch(name) if isinstance(name, str) else None
        if token is None or token["name"] != name or name in _KEYWORDS:
            raise InputError(
                f"A name must be a letter followed by letters, digits or _, got {name!r}."
            )
        if normalise(token[0]) in seen:
            raise InputError(f"The names of {what} must all differ, but {name!r} is used twice.")
        seen.add(normalise(token[0]))


class Notation:
    """A formula, and an ASCII Python expression that says the same.

    Every name becomes ``_0``, ``_1`` and so on, so `lambda` and `σ` need no special care,
    and nothing but numbers, names and operators ever reaches Python's parser.
    """

    def __init__(self, text: str, what: str, known: Collection[str]) -> None:
        self.text, self.what = text, what
        if len(text) > LONGEST_FORMULA:
            raise self.error(
                0, f"it has {len(text):,} characters, and the limit is {LONGEST_FORMULA:,}."
            )
        self.names: dict[str, str] = {}
        self._origins: list[int] = []
        pieces: list[str] = []
        ended_value = False
        for token in _TOKEN.finditer(text):
            if token.lastgroup == "space":
                continue
            piece = self._respell(token, known)
            is_value = piece[0] in "_0123456789"
            if ended_value and (is_value or (piece == "(" and pieces[-1][0] != "_")):
                raise self.error(token.start(), "an operator is missing. Write a product with *.")
            ended_value = is_value or piece in ")]" or token.lastgroup == "superscript"
            pieces.append(piece)
            self._origins += [token.start()] * (len(piece) + 1)
        self.python = " ".join(pieces)
        for pattern, problem in _MISREAD:
            if misread := pattern.search(text):
                raise self.error(misread.end(), problem)

    def _respell(self, token: re.Match[str], known: Collection[str]) -> str:
        text = normalise(token[token.lastgroup or 0]).replace("−", "-")
        if token.lastgroup == "name":
            if text in _KEYWORDS:
                return text
            if keyword.iskeyword(text) and text not in known:
                raise self.error(token.start(), f"{text!r} is not part of a formula.")
            self.names[alias := f"_{len(self.names)}"] = text
            return alias
        if token.lastgroup == "symbol":
            if token[0] not in _SYMBOLS:
                hint = " Compare with ==." if text == "=" else ""
                raise self.error(token.start(), f"{token[0]!r} is not part of a formula.{hint}")
            return _SYMBOLS[token[0]]
        number = repr(float(text.replace("_", "")))
        if number.endswith("inf"):
            raise self.error(token.start(), "this number is too large for double precision.")
        return f"** {number}" if token.lastgroup == "superscript" else number

    def origin(self, column: int) -> int:
        """Return the place in the formula of a column of its Python spelling."""
        return self._origins[column] if 0 <= column < len(self._origins) else len(self.text)

    def error(self, place: int, problem: str) -> InputError:
        """Return an error that points at a place in the formula."""
        start = max(0, place - 40)
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[start : place + 40])
        pointer = " " * (place - start) + "^"
        return InputError(
            f"In {self.what}, at character {place + 1}: {problem}\n  {excerpt}\n  {pointer}"
        )
