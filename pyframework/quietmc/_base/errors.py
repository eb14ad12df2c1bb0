"""Errors and warnings."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class Error(Exception):
    """The base of every error that quietmc raises."""


class InputError(Error, ValueError):
    """An argument, a formula or a file cannot be used as it stands."""

    #: If a formula used a name that it does not have, that name. A caller may know why.
    _undefined_name: str | None = None


class PluginError(Error):
    """The installed plugins cannot provide what was asked for."""


class AccuracyWarning(UserWarning):
    """A result missed its tolerance, or its interval may not be trustworthy."""


class CheckpointWarning(UserWarning):
    """A checkpoint is damaged, or cannot be written just now. The run goes on."""


class PluginWarning(UserWarning):
    """A plugin failed to load. The others still work."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's own line, however deep the call."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "quietmc":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of the known names, or lists them."""
    names = sorted(known)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    if near := difflib.get_close_matches(name.lower(), by_lower_case, n=1):
        return f"Did you mean {by_lower_case[near[0]]!r}?"
    if not names:
        return "There are none to choose from."
    return f"Choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"
