"""For plugin authors: the catalogue of problems with known answers."""

from quietmc._parts.build import case, cases

__all__ = ["case", "cases"]
