"""Python source that is built as if it were run, so that a problem is a script.

`qm.SDE({"x": 0}, horizon=1)` here gives that very text. The generator therefore never imports
quietmc, and what a failure prints is exactly what was run.
"""

import numpy as np
import scipy.stats


class Source:
    """An expression."""

    def __init__(self, text):
        self._text = text

    def __repr__(self):
        return self._text

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return Source(f"{self}.{name}")

    def __call__(self, /, *arguments, **keywords):
        named = [f"{name}={spelled(value)}" for name, value in keywords.items()]
        return Source(f"{self}({', '.join([*map(spelled, arguments), *named])})")


qm, stats = Source("qm"), Source("stats")


def spelled(value):
    """Return plain data as a user would type it."""
    match value:
        case np.ndarray() | np.generic():
            return spelled(value.tolist())
        case dict():
            return "{" + ", ".join(f"{key!r}: {spelled(item)}" for key, item in value.items()) + "}"
        case list():
            return f"[{', '.join(map(spelled, value))}]"
        case tuple():
            return f"({', '.join(map(spelled, value))}{',' * (len(value) == 1)})"
        case float():
            return repr(value).removesuffix(".0")
    return repr(value)


def evaluated(source, **names):
    """Return the value of an expression in NumPy, SciPy's laws and some more names."""
    return eval(spelled(source), {"np": np, "stats": scipy.stats, **names})
