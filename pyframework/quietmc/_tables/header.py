"""Finds a table's header by the names that are asked of it."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from quietmc._base.errors import InputError
from quietmc._core import is_number
from quietmc._tables.sheet import Row, Sheet, is_blank

#: A first column with such a name may count the rows, as R's row names do.
_COUNTER = re.compile(
    r"(.*_)?(id|index|no|nr|num|number|#)\.?|[ijknt]|row|run|case|scenario|sample|path|sim|trial"
    r"|obs|step|time|day|month|year|period"
)


@dataclass(frozen=True)
class Header:
    """The row that names the columns."""

    sheet: Sheet
    #: How many rows end with it.
    rows: int
    #: As they were written, after an empty one if the rows have names.
    cells: list[Any]
    #: Whether each row begins with a name that has no header, as R saves a table.
    has_row_names: bool
    #: Whether that is only the likelier of two readings.
    is_doubtful: bool

    @property
    def names(self) -> list[str]:
        """The cells, with their spaces tidied."""
        return [" ".join(str("" if cell is None else cell).split()) for cell in self.cells]


def column_key(cell: Any) -> str:
    """Return a name without its case, or any of the kinds of space."""
    return re.sub(
        r"[\s_\u200b\ufeff]+",
        "_",
        unicodedata.normalize("NFKC", "" if cell is None else str(cell)).casefold(),
    ).strip("_")


def find_header(sheets: Mapping[str, Sheet], wanted: Sequence[str]) -> Header:
    """Return the row with most of the wanted names, and of those the one most like a header."""
    keys = set(map(column_key, wanted))
    heads = {name: sheet.head(sheet.header_rows + 1) for name, sheet in sheets.items()}
    scores = {
        (name, place): _score(head, place, keys, sheets[name].delimiter)
        for name, head in heads.items()
        for place in range(min(len(head), sheets[name].header_rows))
    }
    if not scores:
        raise InputError("the table is empty.")
    name, place = max(scores, key=scores.__getitem__)
    rivals = sorted(
        {sheet_name for (sheet_name, _), score in scores.items() if score[0] == len(keys)}
    )
    if sheets[name].delimiter is None and len(rivals) > 1:
        raise InputError(
            f"the sheets {', '.join(rivals)} all have these columns. Choose one with --sheet or "
            "the key sheet."
        )
    (number, _), *below = heads[name][place:]
    cells = _uncommented(heads[name], place, keys, sheets[name].delimiter)
    if not keys and all(is_number(cell) or is_blank(cell) for cell in cells):
        raise InputError(f"row {number} must name the columns, but has numbers. Add a header.")
    has_row_names = sheets[name].delimiter is not None and _has_row_names(
        cells, below, keys, sheets[name].delimiter
    )
    is_doubtful = has_row_names and all(is_blank(row.cells[-1]) for row in below)
    cells = ["", *cells] if has_row_names else cells
    return Header(sheets[name], place + 1, cells, has_row_names, is_doubtful)


def _uncommented(
    head: Sequence[Row], place: int, keys: set[str], delimiter: str | None
) -> list[Any]:
    """Return a row's cells without the # that NumPy writes before a header.

    A name may begin with one too. So it is kept unless it has no column, or hides a wanted name.
    """
    first, *rest = cells = head[place].cells
    if delimiter is None or not first.startswith("#"):
        return cells
    if first == "#" and delimiter == " ":
        return (
            rest
            if {len(row.cells) for row in head[place + 1 : place + 2]} == {len(rest)}
            else cells
        )
    name = first.removeprefix("#").lstrip()
    return [name, *rest] if column_key(name) in keys.difference(map(column_key, cells)) else cells


def _score(
    head: Sequence[Row], place: int, keys: set[str], delimiter: str | None
) -> tuple[int, bool, int, int]:
    cells = _uncommented(head, place, keys, delimiter)
    names = [key for key in map(column_key, cells) if key]
    heads_numbers = (
        place + 1 < len(head)
        and any(map(is_number, head[place + 1].cells))
        and not any(map(is_number, cells))
    )
    return len(keys.intersection(names)), heads_numbers, len(names), -place


def _has_row_names(
    header: Sequence[str], rows: Sequence[Row], keys: set[str], delimiter: str | None
) -> bool:
    """Follow R: each row has one cell more than the header, and the first cells all differ."""
    firsts = [row.cells[0] for row in rows]
    widths = {len(row.cells) for row in rows}
    # Between commas, an extra cell is as likely to be half of a number.
    if delimiter == "," or widths != {len(header) + 1} or len(set(firsts)) < len(firsts):
        return False
    if not all(is_blank(row.cells[-1]) for row in rows):
        return True
    # The extra cell may instead come from a spare delimiter. R numbers its rows unless told not to.
    is_numbered = len(firsts) > 1 and firsts == [str(k + 1) for k in range(len(firsts))]
    has_own_counter = _COUNTER.fullmatch(column_key(header[0]))
    return is_numbered and not has_own_counter and column_key(header[-1]) not in keys
