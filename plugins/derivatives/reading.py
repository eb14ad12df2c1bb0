"""Whether the problem reads what is varied in a way that a derivative can follow.

A callable follows only what it takes as an argument. A table or a number that it merely refers to
stays fixed, and that part of a derivative would silently be zero.
"""

from collections.abc import Iterable, Iterator

from quietmc import InputError
from quietmc.kit import Process, leaves
from quietmc.kit._internal import FreeTable, whole_name
from quietmc.plugins.derivatives.obstacles import rates_of


def unfollowed(process: Process, names: Iterable[str]) -> Iterator[str]:
    """Yield a warning for each name that may be read unseen. Refuse a table that nothing reads."""
    equation = process.equation
    whole = [*process.start, *process.next_state, *process.payoffs, *rates_of(process)]
    used, taken = leaves(whole), {name for reading in equation.readings for name in reading.taken}
    for name in names:
        if name not in equation.varied:
            is_read = (
                name in equation.x0 or whole_name(name) in taken or equation.free[name] in used
            )
            if equation.readings and not is_read:
                yield (
                    f"Nothing that is paid reads {name}, so the mean does not move with it. A "
                    "callable must take it as an argument of that name."
                )
            continue
        source = equation.varied[name]
        tables = [equation.parameters[key] for key in source.derived]
        is_swept = any(isinstance(table, FreeTable) and table.reads(whole) for table in tables)
        if not is_swept and used.isdisjoint(source.variables) and taken.isdisjoint(source.derived):
            raise InputError(
                f"No formula reads the table {name}, so every derivative by it would be zero. "
                "A callable must take it as an argument of that name."
            )
        # A freed table shares its array of values with the one that the user holds.
        moved = [table.values for table in (source.table, *tables)]
        for reading in equation.readings:
            if any(table.values is values for table in reading.referred for values in moved):
                yield (
                    f"{reading.what.capitalize()} calls a table that {name} moves without taking "
                    "it as an argument, so the derivatives leave that use out. Have it take "
                    f"{' or '.join(source.derived)}."
                )
