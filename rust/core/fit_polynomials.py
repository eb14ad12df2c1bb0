"""Fit the polynomials of the elementary functions, and print src/math/polynomials.rs.

Run `python fit_polynomials.py > src/math/polynomials.rs && cargo fmt`. It needs mpmath.
Interpolation at Chebyshev points is within a small factor of the best approximation.
"""

from collections.abc import Callable

import mpmath as mp

mp.mp.dps = 60


def even(function: Callable[[mp.mpf], mp.mpf]) -> Callable[[mp.mpf], mp.mpf]:
    """Rewrite an even function of x as a function of x squared."""
    return lambda square: function(mp.sqrt(square))


def scaled_erfc(t: mp.mpf) -> mp.mpf:
    """Return (1 + 2x) exp(x^2) erfc(x), which is nearly flat in t = (x - 4) / (x + 4)."""
    x = 4 * (1 + t) / (1 - t)
    return (1 + 2 * x) * mp.exp(x * x) * mp.erfc(x)


def central_ratio(t: mp.mpf) -> mp.mpf:
    """Return ndtri(u) / (u - 1/2), where t = √(u(1 - u))."""
    x = mp.sqrt(1 - 4 * t * t)
    return 2 * mp.sqrt(2) * mp.erfinv(x) / x


def tail_ratio(s: mp.mpf) -> mp.mpf:
    """Return -ndtri(u) / √w, where w = -2 ln u = exp(s + 5)."""
    w = mp.exp(s + 5)
    z = mp.findroot(lambda z: mp.log(mp.ncdf(-z)) + w / 2, mp.sqrt(w - mp.log(2 * mp.pi * w)))
    return z / mp.sqrt(w)


def rational(
    function: Callable[[mp.mpf], mp.mpf], low: mp.mpf, high: mp.mpf, terms: int
) -> tuple[list[mp.mpf], list[mp.mpf], mp.mpf]:
    """Return a numerator, a denominator and their relative error, by Sanathanan and Koerner."""
    count = 8 * terms
    shares = [(1 + mp.cospi((k + 0.5) / count)) / 2 for k in range(count)]
    points = [(t := low * (high / low) ** share, function(t)) for share in shares]
    below = [mp.mpf(1)]
    for _ in range(6):
        weights = [1 / mp.polyval(below, t) for t, _ in points]
        rows = [
            [*(w * t**k / y for k in range(terms)), *(-w * t**k for k in range(1, terms))]
            for (t, y), w in zip(points, weights, strict=True)
        ]
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(weights))[0])
        above, below = solution[:terms][::-1], [*solution[terms:][::-1], 1]
    errors = [abs(mp.polyval(above, t) / mp.polyval(below, t) / y - 1) for t, y in points]
    return above, below, max(errors)


HALF_LN_2 = mp.log(2) / 2 * mp.mpf("1.0001")
EIGHTH_TURN = mp.pi / 4 * mp.mpf("1.0001")
ROOT_2 = mp.sqrt(2)

FITS = [
    (
        "EXP",
        "`(exp(r) - 1 - r) / r²` for `|r| ≤ ln(2) / 2`",
        lambda r: mp.hyp1f1(1, 3, r) / 2,
        (-HALF_LN_2, HALF_LN_2),
        10,
    ),
    (
        "ATANH",
        "`2 (atanh(s) - s) / s³` in `s²`, for `|s| ≤ (√2 - 1) / (√2 + 1)`",
        even(lambda s: 2 * (mp.atanh(s) - s) / s**3),
        (0, ((ROOT_2 - 1) / (ROOT_2 + 1)) ** 2),
        7,
    ),
    (
        "SIN",
        "`(sin(r) - r) / r³` in `r²`, for `|r| ≤ π / 4`",
        even(lambda r: (mp.sin(r) - r) / r**3),
        (0, EIGHTH_TURN**2),
        6,
    ),
    (
        "COS",
        "`(cos(r) - 1) / r²` in `r²`, for `|r| ≤ π / 4`",
        even(lambda r: (mp.cos(r) - 1) / r**2),
        (0, EIGHTH_TURN**2),
        7,
    ),
    (
        "ATAN",
        "`(atan(r) - r) / r³` in `r²`, for `|r| ≤ √2 - 1`",
        even(lambda r: (mp.atan(r) - r) / r**3),
        (0, (ROOT_2 - 1) ** 2),
        11,
    ),
    ("ERF", "`erf(x) / x` in `x²`, for `|x| ≤ 1`", even(lambda x: mp.erf(x) / x), (0, 1), 12),
    (
        "ERFC",
        "`(1 + 2x) exp(x²) erfc(x)` in `(x - 4) / (x + 4)`, for `0 ≤ x ≤ 28`",
        scaled_erfc,
        (-1, mp.mpf(3) / 4),
        22,
    ),
    (
        "NDTRI_TAIL",
        "`-ndtri(u) / √w` in `ln(w) - 5`, where `w = -2 ln(u)` and `u ≤ 0.0005`",
        tail_ratio,
        (-2.28, 2.31),
        24,
    ),
]

if __name__ == "__main__":
    print("//! Polynomial coefficients, highest power first. Written by `fit_polynomials.py`.")
    print('#![expect(clippy::approx_constant, reason = "fitted terms can be near them")]')
    for name, meaning, function, interval, terms in FITS:
        coefficients, error = mp.chebyfit(function, interval, terms, error=True)
        print(f"\n/// {meaning}, within {float(error):.0e}.")
        print(f"pub const {name}: [f64; {terms}] = {[float(c) for c in coefficients]};")
    *ratio, error = rational(central_ratio, mp.sqrt("4.83e-4"), mp.mpf("0.5"), 12)
    print(
        "\n/// `ndtri(u) / (u - 1/2)` as a ratio of two in `t = √(u(1 - u))`, for `t² ≥ 4.83e-4`,"
    )
    print(f"/// within {float(error):.0e} of itself. No term is negative, so none cancels.")
    print(f"pub const NDTRI: [[f64; 12]; 2] = {[[float(c) for c in part] for part in ratio]};")
