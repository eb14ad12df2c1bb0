"""Pickles an object that holds graphs and lambdas, for another process to keep."""

import functools
import io
from typing import Any

from quietmc._graph.expr import Expr, walk

#: A process keeps this many of the objects that it was sent, so that it compiles each only once.
_MOST_RECEIVED = 4


def packed(content: object) -> bytes:
    """Return an object as it travels. A graph goes node by node, as it may be too deep to nest."""
    import cloudpickle

    seen = set[Expr]()

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: Any) -> Any:
            if not isinstance(part, Expr) or part in seen:
                return super().reducer_override(part)
            earlier = [x for x in walk([part], seen) if x not in seen]
            seen.update(earlier)
            return _after, (earlier[:-1], part.op, part.args, part.detail)

    Pickler(file := io.BytesIO()).dump(content)
    return file.getvalue()


@functools.lru_cache(maxsize=_MOST_RECEIVED)
def received(pickled: bytes) -> Any:
    """Return the object that was `packed`."""
    import cloudpickle

    return cloudpickle.loads(pickled)


def _after(earlier: list[Expr], op: str, args: tuple[Expr, ...], detail: object) -> Expr:
    return Expr(op, args, detail)
