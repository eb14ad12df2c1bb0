"""Numbers as people should read them."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np
from numpy.typing import ArrayLike

#: The width of the terminal that sentences are wrapped to fit.
_COLUMNS = 80
#: A value is misread beside a ± if |value - middle| > _OFF_CENTRE * half_width. That is taken for
#: the round-off of the ends unless _OFF_CENTRE * half_width > _ROUND_OFF * |value|.
_OFF_CENTRE, _ROUND_OFF = 0.5, 1e-14


class Prose(str):
    """Sentences, which `labelled` wraps. It keeps any other text on one line."""

    __slots__ = ()


def with_error(value: float, error: float) -> str:
    """Return ``value ± error``, to the second significant digit of the error.

    Examples
    --------
    >>> with_error(14.1039877, 0.00123), with_error(3.14159e-20, 2.7e-23)
    ('14.1040 ± 0.0012', '(3.1416 ± 0.0027)e-20')
    """
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.15g} ± {error:g}"
    last = math.floor(math.log10(error)) - 1
    first = math.floor(math.log10(max(abs(value), error)))
    if first - last > 9:
        return f"{value:#.{min(first - last + 1, 16)}g} ± {error:.1e}"
    if first < -4 or last > 3:
        scaled = [f"{x / 10.0**first:.{first - last}f}" for x in (value, error)]
        return f"({scaled[0]} ± {scaled[1]})e{first}"
    return " ± ".join(f"{round(x, -last) + 0.0:.{max(-last, 0)}f}" for x in (value, error))


def interval(low: float, high: float) -> str:
    """Return an interval with enough digits to show its width."""
    digits = _digits(low, high)
    return (
        f"[{low:#.{digits}g}, {high:#.{digits}g}]" if low < high else f"[{low:.15g}, {high:.15g}]"
    )


def _digits(low: float, high: float) -> int:
    size = max(abs(low), abs(high))
    return min(int(np.log10(size / (high - low))) + 3, 16) if 0 < high - low < math.inf else 15


def within(value: float, low: float, high: float) -> str:
    """Return a value with the half-width of its interval, or with its ends if it is off centre.

    Examples
    --------
    >>> within(2.0, 1.9, 2.1), within(0.0, 0.0, 0.016)
    ('2.00 ± 0.10', '0 in [0.00, 0.0160]')
    """
    half_width = (high - low) / 2
    if abs(value - (low + high) / 2) > _OFF_CENTRE * half_width > _ROUND_OFF * abs(value):
        return f"{value:.{_digits(low, high)}g} in {interval(low, high)}"
    return with_error(value, half_width)


def figures(values: ArrayLike, digits: int = 3) -> str:
    """Return the first few of some numbers, rounded for reading."""
    flat = np.ravel(values)
    rounded = [float(f"{x:.{digits}g}") for x in flat[:12]]
    texts = [f"{x:,.0f}" if 10 ** (digits - 1) <= x < 1e9 else f"{x:.{digits}g}" for x in rounded]
    return ", ".join(texts) + (", ..." if len(flat) > 12 else "")


def labelled(rows: Mapping[str, object]) -> str:
    """Return lines with their labels in a column."""
    width = max(map(len, rows)) + 2
    lines = []
    for label, text in rows.items():
        line = f"{label:<{width}}{text}"
        if isinstance(text, Prose):
            indent = " " * min(width, _COLUMNS // 2)
            line = textwrap.fill(line, _COLUMNS, subsequent_indent=indent, break_on_hyphens=False)
        lines.append(line)
    return "\n".join(lines)


def _cell(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def html_table(rows: Iterable[Sequence[object]], columns: Sequence[str] = ()) -> str:
    """Return an escaped table. Without `columns`, each row starts with its heading."""
    lines = ["".join(f"<th>{escape(name)}</th>" for name in columns)] if columns else []
    for row in rows:
        tags = ["td" if columns or place else "th" for place in range(len(row))]
        lines.append(
            "".join(
                f"<{tag}>{escape(_cell(value))}</{tag}>"
                for tag, value in zip(tags, row, strict=True)
            )
        )
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Print a table to standard output, with floats to three digits."""
    from rich.console import Console
    from rich.table import Table

    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(_cell, row))
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    console.print(*([f"\n{title}"] if title else []), table, sep="\n")
