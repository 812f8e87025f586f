"""The distributions of `loss: likelihood`. Each term is −ln of a density, with every constant."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import mul
from typing import Any, assert_never

import numpy as np

from episweep.core.arrays import Floats
from episweep.kernels.losses import censoring
from episweep.kernels.losses.definition import Definition, not_a_fall, relative_entropy, square
from episweep.kernels.symbolic.graph import ONE, ZERO, Node, apply, constant
from episweep.study.loss import NoiseName

_HALF_LOG_2PI = math.log(2 * math.pi) / 2
_POISSON_LIKE = 1e15  # a dispersion beyond which nothing changes; 1 / 0 is then allowed
_FAR = 1e30  # the open end of a range
_SHIFT = 8
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_log_gamma = np.vectorize(lambda x: math.lgamma(x) if x > 0 else math.nan, otypes=[float])


@dataclass(frozen=True, kw_only=True)
class Noise(Definition):
    draw: Callable[[np.random.Generator, Any], Any]  # an observation, given the model's value
    residual: Callable[[Any, Any], Any]  # in standard deviations
    # For a censored report. One of counts has P(y + 1) / P(y), given the model's value and y.
    step: Callable[[Any, Any], Any] | None = None
    # Any other is normal on some scale. It has its mean and sd there, given the model's value.
    normal: Callable[[Any], tuple[Any, Any]] | None = None
    on_scale: Callable[[Floats], Floats] = np.asarray  # the ends of a range

    @property
    def of_counts(self) -> bool:
        return self.step is not None

    def censored_term(self, exact: Node, m: Node, low: Node, high: Node, width: int) -> Node:
        """Return the term of a report from `low` to `high`; or `exact`, if those are equal.

        For counts, `exact` is the term of `low`, and no range is wider than `width`.
        """
        if self.step:
            return exact - censoring.log_sum_of_counts(partial(self.step, m), low, high, width)
        assert self.normal
        return censoring.normal_between(exact, *self.normal(m), low, high)

    def censored_textbook(self, m: Any, low: Any, high: Any) -> Any:
        if self.step:
            return censoring.textbook_counts(partial(self.textbook, m), low, high)
        assert self.normal
        return censoring.textbook_normal(*self.normal(m), self.on_scale(low), self.on_scale(high))


def distribution(name: NoiseName, spread: Any, share_variance: Any = None) -> Noise:
    """Return a likelihood.

    `spread` is the dispersion, the sd or the trials, as a graph or as an array.

    `share_variance` is the relative variance of an unknown factor in the mean, such as the share
    that has been reported. The reports then scatter so much more.
    """
    if share_variance is None:
        return _distribution(name, spread)
    is_graph = isinstance(share_variance, Node)
    one = ONE if is_graph else np.float64(1)
    root: Callable[[Any], Any] = partial(apply, "sqrt") if is_graph else np.sqrt
    with np.errstate(all="ignore"):
        match name:
            case "poisson":
                return _distribution("negative-binomial", one / share_variance)
            case "negative-binomial":
                return _distribution(
                    name, one / (one / spread * (one + share_variance) + share_variance)
                )
            case "lognormal":
                return _distribution(name, spread * root(one + share_variance / (spread * spread)))
            case "normal":
                return _with_uncertain_mean(spread, share_variance, root)
            case "binomial" | "beta":  # a share is the same in what is still to come
                return _distribution(name, spread)
    assert_never(name)


def _with_uncertain_mean(sd: Any, share_variance: Any, root: Callable[[Any], Any]) -> Noise:
    def widened_sd(mean: Any) -> Any:
        added_variance = share_variance * (mean * mean) / (sd * sd)  # relative to that of sd
        return sd * root(added_variance + 1)

    def at(mean: Any) -> Noise:
        return _distribution("normal", widened_sd(mean))

    return replace(
        _distribution("normal", sd),
        textbook=lambda m, y: at(m).textbook(m, y),
        term=lambda m, y, rest: at(m).term(m, y, rest),
        draw=lambda rng, m: at(m).draw(rng, m),
        residual=lambda m, y: at(m).residual(m, y),
        normal=lambda m: (m, widened_sd(m)),
    )


def _distribution(name: NoiseName, s: Any) -> Noise:
    """Return a distribution with the spread `s`.

    In its formulas, `m` is the model's value and `y` the report.

    `rest` is the part of the term that depends on the report alone.
    """
    match name:
        case "poisson":
            return Noise(
                textbook=lambda m, y: m - _x_log_y(y, m) + _log_gamma(y + 1),
                coefficients=lambda y, _: (y, _log_gamma(y + 1) - _x_log_y(y, y)),
                term=lambda m, y, rest: relative_entropy(y, m) + m + rest,
                of_means=True,
                draw=lambda rng, m: _poisson(rng, m),
                residual=lambda m, y: (y - m) / np.sqrt(m),
                step=lambda m, y: m / (y + 1),
                usable=not_a_fall,
                never_negative=True,
            )
        case "negative-binomial":
            return Noise(
                textbook=lambda m, y: _textbook_negative_binomial(m, y, s),
                coefficients=lambda y, _: (y, _log_gamma(y + 1) + y),
                term=lambda m, y, rest: _positive(s, _negative_binomial(m, y, s) + rest),
                of_means=True,
                draw=lambda rng, m: _poisson(rng, m * _gamma_factor(rng, s, m)),
                residual=lambda m, y: (y - m) / np.sqrt(m + m * m / s),
                step=lambda m, y: _negative_binomial_step(m, y, s),
                usable=not_a_fall,
                never_negative=True,
            )
        case "binomial":
            return Noise(
                textbook=lambda p, y: _textbook_binomial(p, y, s),
                coefficients=lambda y, _: (y, _log_gamma(y + 1)),
                term=lambda p, y, rest: _binomial(p, y, s) + rest,
                of_means=True,
                draw=lambda rng, p: _draw_binomial(rng, p, s),
                residual=lambda p, y: (y - s * p) / np.sqrt(s * p * (1 - p)),
                step=lambda p, y: apply("higher", s - y, 0) / (y + 1) * p / (ONE - p),
                usable=not_a_fall,
                never_negative=True,
            )
        case "normal":
            return Noise(
                textbook=lambda m, y: ((y - m) / s) ** 2 / 2 + np.log(s) + _HALF_LOG_2PI,
                coefficients=lambda y, _: (y, np.full(len(y), _HALF_LOG_2PI)),
                term=lambda m, y, rest: _normal(m - y, s) + rest,
                usable=np.isfinite,
                draw=lambda rng, m: m + s * rng.standard_normal(np.shape(m)),
                residual=lambda m, y: (y - m) / s,
                normal=lambda m: (m, s),
                on_scale=lambda ends: np.where(ends > 0, ends, -_FAR),  # `<5` may be negative
                of_means=False,
                never_negative=False,  # a density can exceed 1
            )
        case "lognormal":
            return Noise(
                textbook=lambda m, y: (np.log(y / m) / s) ** 2 / 2 + np.log(s * y) + _HALF_LOG_2PI,
                coefficients=lambda y, _: (_safe_log(y), _safe_log(y) + _HALF_LOG_2PI),
                term=lambda m, log_y, rest: _lognormal(m, log_y, s) + rest,
                usable=lambda y: y > 0,
                of_means=True,
                draw=lambda rng, m: m * np.exp(s * rng.standard_normal(np.shape(m))),
                residual=lambda m, y: np.log(y / m) / s,
                normal=lambda m: (apply("log", m) if isinstance(m, Node) else np.log(m), s),
                on_scale=lambda ends: np.where(ends > 0, _safe_log(ends), -_FAR),
                never_negative=False,  # a density can exceed 1
            )
        case "beta":
            return Noise(
                textbook=lambda m, y: _textbook_beta(m, y, s),
                coefficients=lambda y, _: (_safe_log(y), _safe_log(1 - y)),
                term=lambda m, log_y, log_rest: _beta(m * s, (ONE - m) * s, log_y, log_rest),
                usable=lambda y: (y > 0) & (y < 1),
                of_means=True,
                draw=lambda rng, m: _draw_beta(rng, m, s),
                residual=lambda m, y: (y - m) / np.sqrt(m * (1 - m) / (1 + s)),
                never_negative=False,  # a density can exceed 1
            )
    assert_never(name)


def _textbook_beta(m: Any, y: Any, precision: Any) -> Any:
    a = m * precision
    b = (1 - m) * precision
    log_beta = _log_gamma(a) + _log_gamma(b) - _log_gamma(precision)
    return log_beta - (a - 1) * np.log(y) - (b - 1) * np.log1p(-y)


@np.errstate(invalid="ignore")
def _draw_beta(rng: np.random.Generator, mean: Any, precision: Any) -> Any:
    a = mean * precision
    b = (1 - mean) * precision
    usable = (a > 0) & (b > 0) & np.isfinite(a + b)
    drawn = rng.beta(np.where(usable, a, 1), np.where(usable, b, 1))
    return np.select([usable, (mean == 0) | (mean == 1)], [drawn, mean], np.nan)


def _beta(a: Node, b: Node, log_y: Node, log_rest: Node) -> Node:
    log_beta = ln_gamma(a) + ln_gamma(b) - ln_gamma(a + b)
    return _positive(apply("lower", a, b), log_beta - (a - 1) * log_y - (b - 1) * log_rest)


def _safe_log(y: Floats) -> Floats:
    return np.log(np.where(y > 0, y, 1))


def _x_log_y(x: Any, y: Any) -> Any:
    with np.errstate(all="ignore"):
        return np.where(x > 0, x * np.log(y), 0.0)


def _textbook_negative_binomial(m: Any, y: Any, k: Any) -> Any:
    k = np.minimum(k, _POISSON_LIKE)
    # For a large k, the difference of two ln Γ would be mostly rounding.
    correction = y / (12 * k * (y + k))
    stirling = (k - 0.5) * np.log1p(y / k) + y * np.log(y + k) - y
    exact = _log_gamma(y + k) - _log_gamma(k)
    log_ways = np.where(k > 1e4, stirling - correction, exact) - _log_gamma(y + 1)
    of_zero = k * np.log1p(m / k)
    return of_zero - _x_log_y(y, m / (m + k)) - log_ways


def _textbook_binomial(p: Any, y: Any, n: Any) -> Any:
    failures = n - y
    log_ways = _log_gamma(n + 1) - _log_gamma(y + 1) - _log_gamma(failures + 1)
    term = -log_ways - _x_log_y(y, p) - _x_log_y(failures, 1 - p)
    return np.where((p <= 1) & (y <= n), term, np.nan)


def _poisson(rng: np.random.Generator, mean: Any) -> Any:
    usable = mean < 1e18
    return np.where(usable, rng.poisson(np.where(usable, np.maximum(mean, 0), 0)), np.nan)


def _gamma_factor(rng: np.random.Generator, k: Any, like: Any) -> Any:
    shape = np.broadcast_to(np.minimum(k, _POISSON_LIKE), np.shape(like))
    return np.where(shape > 0, rng.gamma(np.where(shape > 0, shape, 1)) / shape, np.nan)


def _draw_binomial(rng: np.random.Generator, p: Any, n: Any) -> Any:
    usable = np.isfinite(p * n)
    drawn = rng.binomial(
        np.where(usable, np.round(n), 0).astype(np.int64), np.clip(np.nan_to_num(p), 0, 1)
    )
    return np.where(usable, drawn, np.nan)


def _positive(spread: Node, term: Node) -> Node:
    return apply("where", apply("gt", spread, 0), term, np.inf)


def _normal(difference: Node, sd: Node) -> Node:
    return square(difference * (ONE / sd)) * 0.5 + apply("log", sd)


def _lognormal(m: Node, log_y: Node, sd: Node) -> Node:
    """A delayed series is 0 before its first report, and that must not make a gradient NaN."""
    above_zero = apply("where", apply("gt", m, 0), m, ONE)
    return _positive(m, _normal(apply("log", above_zero) - log_y, sd))


def _negative_binomial(m: Node, y: Node, dispersion: Node) -> Node:
    """Return the term, arranged so that nothing cancels as k grows, which ln Γ(y + k) − ln Γ(k)
    would."""
    k = apply("lower", dispersion, _POISSON_LIKE)
    log_ratio = apply("log", (k + m) / ((k + y) * m))
    ratio = apply("where", apply("gt", y, 0), y * log_ratio, 0)
    leading = (k - 0.5) * _log1p(y / k)
    of_data = leading + _stirling_rest(y + k) - _stirling_rest(k)
    return k * _log1p(m / k) + ratio - of_data


def _negative_binomial_step(m: Node, y: Node, dispersion: Node) -> Node:
    k = apply("lower", dispersion, _POISSON_LIKE)
    return (y + k) / (y + 1) * (m / (m + k))


def _binomial(p: Node, y: Node, n: Node) -> Node:
    def weighted_log(count: Node, share: Node) -> Node:
        return apply("where", apply("gt", count, 0), count * apply("log", share), 0)

    ways = ln_gamma(n + 1) - ln_gamma(n - y + 1)
    term = ZERO - weighted_log(y, p) - weighted_log(n - y, ONE - p) - ways
    return apply("where", apply("both", apply("le", p, 1), apply("le", y, n)), term, np.inf)


def _log1p(x: Node) -> Node:
    """Return ln(1 + x). The second term puts back what rounding 1 + x has lost."""
    rounded = apply("fence", x) + 1
    return apply("log", rounded) + (x - (rounded - 1)) / rounded


def ln_gamma(x: Node) -> Node:
    return (x - 0.5) * apply("log", x) - x + _HALF_LOG_2PI + _stirling_rest(x)


def _stirling_rest(x: Node) -> Node:
    """ln Γ(x) less Stirling's formula. A small x is first moved up to where the series is exact."""
    small = apply("lt", x, _SHIFT)
    z = apply("where", small, x + _SHIFT, x)
    inverse = ONE / z
    series = constant(_STIRLING[-1])
    for coefficient in _STIRLING[-2::-1]:
        series = series * square(inverse) + coefficient
    rising = reduce(mul, ((x + i) * inverse for i in range(1, _SHIFT)))
    back = (x + 0.5) * apply("log", z / x) - apply("log", rising) - _SHIFT
    return series * inverse + apply("where", small, back, 0)
