"""References that share no code with the library: mpmath for single quantiles, and SciPy for whole mixtures."""

from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import mpmath
import numpy as np
import pytest
from scipy import special, stats
from scipy.interpolate import BSpline

# Compiling is nearly all of a test's time, so variants that add little to their neighbours run only on request.
exhaustive = pytest.mark.exhaustive


def optional(*values):
    return pytest.param(*values, marks=exhaustive)


mostly_float64 = pytest.mark.parametrize("dtype", [np.float64, optional(np.float32)], indirect=True)
mostly_float32 = pytest.mark.parametrize("dtype", [np.float32, optional(np.float64)], indirect=True)

mp = mpmath.mp.clone()
mp.dps = 80
TWO_SIDED = ("Normal", "Logistic", "Laplace", "StudentT", "SkewT", "GEV")


def _invert(tail, density, mass, guess):
    """The x > 0 with tail(x) = mass, by Newton's method in log x. `density` is the derivative of `tail`."""
    x = mp.mpf(guess)
    for _ in range(100):
        reached = tail(x)
        step = mp.log(reached / mass) * reached / (x * density(x))
        x *= mp.exp(-step)
        if abs(step) < 1e-9:  # the error left is its square
            return x
    raise ArithmeticError("the reference did not converge")


def _guess(x):
    return float(np.clip(x, 1e-300, 1e300))


def _beta_prime_cdf(x, a, b):
    if x < 1:
        return mp.betainc(a, b, 0, x / (1 + x), regularized=True)
    return 1 - mp.betainc(b, a, 0, 1 / (1 + x), regularized=True)


@cache
def _beta_prime(p, a, b):
    """The quantile of z / (1 − z), and the density there."""
    if p > 0.5:
        x, density = _beta_prime(1 - p, b, a)
        return 1 / x, density * x**2

    def density(x):
        return x ** (a - 1) * (1 + x) ** (-a - b) / mp.beta(a, b)

    guess = _guess(stats.betaprime.ppf(float(p), float(a), float(b)))
    x = _invert(lambda x: _beta_prime_cdf(x, a, b), density, p, guess)
    return x, density(x)


def _normal(p):
    x = mp.sqrt(2) * mp.erfinv(2 * p - 1)
    return x, 1 / mp.npdf(x)


def _student(p, df):
    x = 0 if p == 0.5 else mp.sign(p - 0.5) * mp.sqrt(df * _beta_prime(abs(2 * p - 1), mp.mpf(0.5), df / 2)[0])
    return x, mp.sqrt(df) * mp.beta(0.5, df / 2) * (1 + x**2 / df) ** ((df + 1) / 2)


def _gamma(p, k):
    def density(x):
        return x ** (k - 1) * mp.exp(-x) / mp.gamma(k)

    if p <= 0.5:
        guess = _guess(special.gammaincinv(float(k), float(p)))
        x = _invert(lambda x: mp.gammainc(k, 0, x, regularized=True), density, p, guess)
    else:
        guess = _guess(special.gammainccinv(float(k), float(1 - p)))
        x = _invert(lambda x: mp.gammainc(k, x, mp.inf, regularized=True), lambda x: -density(x), 1 - p, guess)
    return x, 1 / density(x)


def _gb2(p, a, first, second):
    x, density = _beta_prime(p, first, second)
    return x ** (1 / a), x ** (1 / a - 1) / (a * density)


def _box_cox(x, xi):
    return mp.log(x) if xi == 0 else (x**xi - 1) / xi


def _lognormal(p, sigma):
    x, slope = _normal(p)
    return mp.exp(sigma * x), sigma * slope * mp.exp(sigma * x)


_RAW = {
    "Normal": _normal,
    "Logistic": lambda p: (mp.log(p / (1 - p)), 1 / (p * (1 - p))),
    "Laplace": lambda p: (mp.log(2 * p), 1 / p) if p < 0.5 else (-mp.log(2 - 2 * p), 1 / (1 - p)),
    "StudentT": _student,
    "SkewT": lambda p, df, gamma: tuple(each * (1 / gamma if p < 0.5 else gamma) for each in _student(p, df)),
    "GEV": lambda p, xi: (_box_cox(-1 / mp.log(p), xi), (-mp.log(p)) ** (-xi - 1) / p),
    "Uniform": lambda p: (p, 1),
    "Exponential": lambda p: (-mp.log(1 - p), 1 / (1 - p)),
    "GeneralizedPareto": lambda p, xi: (_box_cox(1 / (1 - p), xi), (1 - p) ** (-xi - 1)),
    "LogNormal": _lognormal,
    "Weibull": lambda p, k: ((-mp.log(1 - p)) ** (1 / k), (-mp.log(1 - p)) ** (1 / k - 1) / (k * (1 - p))),
    "Gamma": _gamma,
    "GB2": _gb2,
}


@cache
def _raw(family, shapes, p):
    return _RAW[family](mp.mpf(p), *map(mp.mpf, shapes))


def exact(family, shapes, p):
    """A standardised column's value and slope, to about 18 digits."""
    spread = _raw(family, shapes, 0.75)[0] - _raw(family, shapes, 0.25)[0]
    centre = _raw(family, shapes, 0.5)[0] if family in TWO_SIDED else 0
    value, slope = _raw(family, shapes, p)
    return (value - centre) / spread, slope / spread


# SciPy columns are functions of (p, 1 − p) that return values and slopes, each of shape (columns, points).


def column(frozen, two_sided=False, gamma=1.0, power=1.0):
    def raw(p, q):
        x = np.empty_like(p)
        x[p < q], x[p >= q] = frozen.ppf(p[p < q]), frozen.isf(q[p >= q])
        stretch = np.where(p < q, 1 / gamma, gamma)
        with np.errstate(all="ignore"):
            return stretch * x**power, stretch * power * x ** (power - 1) / frozen.pdf(x)

    first, median, third = raw(np.array([0.25, 0.5, 0.75]), np.array([0.75, 0.5, 0.25]))[0]

    def standardised(p, q):
        value, slope = raw(p, q)
        return (value[None] - two_sided * median) / (third - first), slope[None] / (third - first)

    return standardised


def beta_prime(a, b):
    """`stats.betaprime`, whose own `isf` goes through 1 − q."""
    frozen = stats.betaprime(a, b)
    return SimpleNamespace(ppf=frozen.ppf, pdf=frozen.pdf, isf=lambda q: 1 / stats.betaprime.ppf(q, b, a))


def pareto(xi):
    """In closed form, because SciPy's density is lost to rounding near a finite end."""
    spread = special.boxcox(4, xi) - special.boxcox(4 / 3, xi)
    return lambda p, q: (special.boxcox1p(p / q, xi)[None] / spread, q[None] ** (-1 - xi) / spread)


def spline(knots, order):
    """An I-spline is a tail sum of the B-splines of one order higher."""
    padded = np.r_[np.zeros(order + 1), knots, np.ones(order + 1)]
    curves = BSpline(padded, np.tri(len(knots) + order + 1)[:, 1:], order)
    return lambda p, q: (curves(p).T, curves.derivative()(p).T)


def upper_tail(base, start):
    def squeezed(p, q):
        inside = p > start
        value, slope = base(*(np.where(inside, each / (1 - start), 0.5) for each in (p - start, q)))
        return value * inside, slope * inside / (1 - start)

    return squeezed


def lower_tail(base, end):
    def squeezed(p, q):
        inside = p < end
        value, slope = base(*(np.where(inside, each / end, 0.5) for each in (end - p, p)))
        return -value * inside, slope * inside / end

    return squeezed


def evaluate(columns, p, q):
    return tuple(np.concatenate(each) for each in zip(*(one(p, q) for one in columns), strict=True))


class Grid(NamedTuple):
    p: np.ndarray
    q: np.ndarray
    weights: np.ndarray


def grid(cuts=()):
    """Gauss panels on (0, 1) that shrink geometrically towards every cut, and down to 1e-60 at both ends."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    cuts, halves = np.asarray(cuts, float), []
    for own in (cuts[cuts < 0.5], 1 - cuts[cuts > 0.5]):
        near = np.append(own, 0.5)[:, None] * (1 + np.outer([-1, 1], np.append(3.0 ** -np.arange(1, 20), 0)).ravel())
        edges = np.unique(np.r_[3.0 ** -np.arange(1, 126), np.linspace(0.02, 0.5, 25), near.ravel()])
        edges = edges[edges <= 0.5]
        widths = np.diff(edges)[:, None]
        halves.append(((edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()))
    (p, lower), (q, upper) = halves
    return Grid(np.r_[p, 1 - q[::-1]], np.r_[1 - p, q[::-1]], np.r_[lower, upper[::-1]])
