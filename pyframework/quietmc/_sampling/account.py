"""What a run did and what earned its gain, in words."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._base.wording import Prose, figures
from quietmc._engine.moments import Moments

#: By a key of `details`, what is thanked for the gain, and a sentence that takes its value.
_BY_KEY = {
    "size": ("the learned control", "A fit on a basis of size {} was a control variate."),
    "basis_size": ("the learned control", "Regressions on {} functions gave a control variate."),
    "training_paths": ("", "It learned on {:,} paths."),
    "weights": ("your controls", "Your controls got the weights {}."),
    "importance": ("importance sampling", "Importance sampling drew from {}."),
    "regression": ("the regression", "A regression of {} stood in for inner paths."),
}
#: The keys that the sentences cover, or that only an expert would want.
_TOLD = {*_BY_KEY, "sampling", "control", "scheme", "steps", "extrapolation_order"}
_TOLD |= {"why", "scrambles", "method", "samples_by_level", "values"}
#: A standard error below this share of the value is round-off.
_ROUND_OFF = 1e-11
#: A factor within this share of 1 is no gain.
_NO_GAIN = 0.05


class Applied(NamedTuple):
    """A technique that was used. One with no words goes unmentioned."""

    #: What is thanked for the gain.
    name: str
    words: str
    sentence: str = ""
    phase: int = 0


class TimeGrid(NamedTuple):
    """The steps of some paths, as a `Chain` takes them."""

    steps: int
    halvings: int = 0


@dataclass(frozen=True)
class PlainSummary:
    """Some plain outputs in brief, for the witness."""

    count: int
    mean: Floats
    sd: Floats
    low: Floats
    high: Floats
    #: The error of the mean, where more is known of it than the sample's own spread.
    stderr: Floats

    @classmethod
    def of(cls, moments: Moments, outputs: slice = slice(None)) -> "PlainSummary":
        rows = moments.mean, moments.sd, moments.min, moments.max, np.zeros_like(moments.sd)
        return cls(moments.count, *(row[outputs] for row in rows))


class SamplingSummary(NamedTuple):
    """How the samples of an estimate were taken."""

    is_sobol: bool = False
    #: By output, the variance of one plain sample over that of one of ours, if that is known.
    #: What the whole gain has beyond this comes from how the samples were placed.
    gain: Any = None
    applied: tuple[Applied, ...] = ()
    #: The run's own sample of the plain outputs, on its finest steps.
    plain: PlainSummary | None = None
    #: If the run was to be kept, its `Rerun`.
    rerun: Any = None
    #: Those steps, and the means on them if the result is extrapolated.
    grid: TimeGrid | None = None
    on_grid: Any = None
    #: What the witness checked, in clauses.
    checks: tuple[str, ...] = ()
    #: Why it dropped each technique that it did.
    alarms: tuple[str, ...] = ()


def method_in_words(details: Mapping[str, Any], sampled: SamplingSummary) -> Prose:
    """Return what was done.

    Examples
    --------
    >>> method_in_words({"control": "least-squares", "size": 12}, SamplingSummary(is_sobol=True))
    'The samples were Sobol points. A fit on a basis of size 12 was a control variate.'
    """
    sentences = ["The samples were Sobol points."] if sampled.is_sobol else []
    sentences += [sentence for _, sentence in _techniques(details, sampled)]
    if "scheme" in details and "steps" in details:
        sentences.append(_steps(details))
    told = _TOLD | {applied.name for applied in sampled.applied}
    others = [
        f"{name.replace('_', ' ')} {value}" for name, value in details.items() if name not in told
    ]
    return Prose(" ".join(sentences + ([f"It had {', '.join(others)}."] if others else [])))


def checks_in_words(sampled: SamplingSummary) -> Prose:
    """Return what the witness checked."""
    return Prose(f"It passed checks of its round-off and of {', and of '.join(sampled.checks)}.")


def gain_in_words(
    details: Mapping[str, Any], sampled: SamplingSummary, gain: Any, stderr: Any, value: Any
) -> Prose:
    """Return how many plain samples one of ours was worth, and why.

    Examples
    --------
    >>> sampled = SamplingSummary(is_sobol=True, gain=30)
    >>> gain_in_words({"size": 12}, sampled, 600, stderr=0.1, value=1)
    'One sample was worth 600 plain ones: a factor of 30 from the learned control, and 20 from \
Sobol points.'
    """
    names = list(dict.fromkeys(name for name, _ in _techniques(details, sampled) if name))
    named, gains = " and ".join(names), np.ravel(gain)
    each = np.resize(1.0 if sampled.gain is None else sampled.gain, gains.shape)
    # Samples that do not vary at all have no ratio of variances.
    if np.all(np.ravel(stderr <= _ROUND_OFF * np.abs(value)) | (np.isnan(each) & bool(names))):
        return Prose("No noise is left but round-off" + (f", thanks to {named}." if names else "."))
    middle = int(np.argsort(gains)[len(gains) // 2])
    whole, technique_gain = gains[middle], each[middle]
    if abs(whole - 1) < _NO_GAIN:
        return Prose("There was none over plain sampling.")
    worth = "For the median entry, one" if len(gains) > 1 else "One"
    worth += f" sample was worth {figures(whole, 2)} plain ones"
    sources = [*names, "Sobol points"] if sampled.is_sobol else names
    if sampled.is_sobol and names and sampled.gain is not None:
        if 1 + _NO_GAIN < technique_gain < whole:
            return Prose(
                f"{worth}: a factor of {figures(technique_gain, 2)} from {named}, and "
                f"{figures(whole / technique_gain, 2)} from Sobol points."
            )
        sources = names if technique_gain >= whole else ["Sobol points"]
    if whole < 1:
        return Prose(f"{worth}, so there was no gain on this run.")
    thanks = f", thanks to {' and '.join(sources)}" if sources else ""
    return Prose(f"{worth}{thanks}.")


def _techniques(details: Mapping[str, Any], sampled: SamplingSummary) -> Iterator[tuple[str, str]]:
    for applied in sampled.applied:
        if applied.words:
            yield applied.name, applied.sentence or f"It used {applied.words}."
    for key, (name, sentence) in _BY_KEY.items():
        if key in details:
            yield name, sentence.format(details[key])


def _steps(details: Mapping[str, Any]) -> str:
    scheme, steps = f"The scheme {details['scheme']!r}", details["steps"]
    if "extrapolation_order" not in details:
        return f"{scheme} took {steps:,} time step{'' if steps == 1 else 's'}."
    if order := details["extrapolation_order"]:
        return f"{scheme} took up to {steps:,} time steps, with extrapolation at order {order:g}."
    return f"{scheme} took up to {steps:,} time steps, and fewer to measure the bias."
