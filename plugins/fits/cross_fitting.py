"""The mean of runs that each have a control fitted to other runs, and its standard error.

Let m be the plain mean, c the controlled one, and s the standard error of c on independent points.
On Sobol points m can be the better of the two, as the fits differ from fold to fold. So with
d = c - m, the estimate moves from m toward c only as far as d stands above the noise:

    value = m + d × d²/(d² + doubt s²),    stderr = inflation × s × (1 + 2 |skewness|/√n).

What the value stops short of c is added to that in squares. The degrees of freedom are those of a
variance with the residuals' kurtosis.
"""

from dataclasses import dataclass

import numpy as np

from quietmc.kit import Floats


@dataclass(frozen=True)
class CrossRules:
    """The constants of the formula above."""

    #: On ten functions at 32 to 256 runs, this leaves a fifth less error than c has. More gains
    #: nothing, and loses where the fit is good.
    doubt: float = 2
    #: The residuals of different folds are correlated through their fits.
    inflation: float = 1.2
    #: The interval is in doubt only if one run holds over this share of the variance. The function
    #: is then so skewed that its mean lies in values yet to be seen.
    one_run: float = 0.5
    #: The interval is in doubt only if the variance with controls > left * the plain variance.
    left: float = 0.1


CROSS = CrossRules()


def _standardised(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each row's mean, its root mean square about that, and its scores."""
    # Measured from one of the values, the mean of a constant is exact.
    mean = values[:, 0] + (values - values[:, :1]).mean(axis=1)
    centred = values - mean[:, np.newaxis]
    spread = np.hypot.reduce(np.abs(centred), axis=1) / values.shape[1] ** 0.5
    return mean, spread, centred / np.maximum(spread, 1e-300)[:, np.newaxis]


def cross_fitted(plain: Floats, controlled: Floats) -> tuple[Floats, Floats, int]:
    """Return the value, its standard error and the degrees of freedom, from a row an output."""
    count, (mean, spread, scores) = plain.shape[1], _standardised(controlled)
    noise, change = spread / (count - 1) ** 0.5, mean - _standardised(plain)[0]
    unsure = CROSS.doubt**0.5 * noise
    short = change * (unsure / np.maximum(np.hypot(change, unsure), 1e-300)) ** 2
    skewness, kurtosis = (np.mean(scores**power, axis=1) for power in (3, 4))
    stderr = CROSS.inflation * noise * (1 + 2 * np.abs(skewness) / count**0.5)
    freedom = np.clip(2 * count / max(kurtosis.max() - 1, 2), 2, count - 1)
    return mean - short, np.hypot(stderr, short), int(freedom)


def doubt_of_one_run(plain: Floats, controlled: Floats) -> str:
    """Return a warning if one run holds most of a variance that the controls do not remove."""
    _, spread, scores = _standardised(plain)
    shares = np.max(scores**2, axis=1) / plain.shape[1]
    is_skewed = (shares > CROSS.one_run) & (_standardised(controlled)[1] > CROSS.left**0.5 * spread)
    if not is_skewed.any():
        return ""
    return (
        f"One of {plain.shape[1]:,} runs holds {shares[is_skewed][0]:.0%} of the variance, so "
        "larger values may not have been seen, and the interval may be far too narrow. Make more "
        "runs."
    )
