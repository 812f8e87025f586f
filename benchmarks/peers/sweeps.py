"""The built-in models written by hand for other tools.

All use float64 and episweep's schemes and losses, and integrate once for all values of tau. Except
for those called plain, they are the best fair form found: constants hoisted, the loss fused into
the time loop, and `benchmarks.kernels` keeps the fastest of several block sizes.
"""

from functools import partial

import numpy as np

from episweep.kernels.symbolic.delays import taps
from episweep.kernels.symbolic.solvers import INSIDE


def jax_on_one_core():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def seir_numpy(p, taus, observed, population, t_alpha=7, horizon=100):
    """In place, so that a block's few arrays stay in the cache."""
    t_e = p["t_total"] - p["t_I"]
    beta, sigma, gamma = p["R0"] / p["t_I"], 1 / t_e, 1 / p["t_I"]
    early, late = beta / population, beta * p["alpha"] / population
    i = p["I0"].copy()
    e, r = beta * t_e * i, np.zeros_like(i)
    s = population - i - e
    error, term = np.zeros((2, len(taus), len(i)))
    a, b, c = np.empty((3, len(i)))
    inverse, total = 1 / taus[:, None], sum(range(len(observed)))
    for day in range(1, horizon + 1):
        np.multiply(s, i, out=a)
        a *= late if day > t_alpha else early
        np.multiply(e, sigma, out=b)
        np.multiply(i, gamma, out=c)
        s -= a
        e += a
        e -= b
        i += b
        i -= c
        r += c
        if day < len(observed):
            np.divide(day * observed[day] / total, r, out=a)
            np.multiply(inverse, a, out=term)
            term -= day / total
            error += np.abs(term, out=term)
    return error, r


def seir_numpy_plain(p, taus, observed, population):
    """As one would first write it: the equations as they stand, on a region's whole lattice."""
    t_e, beta, i = p["t_total"] - p["t_I"], p["R0"] / p["t_I"], p["I0"]
    e, r, error = beta * t_e * i, 0 * i, 0
    s = population - e - i
    for day in range(1, 101):
        a, b, c = (p["alpha"] if day > 7 else 1) * beta * s * i / population, e / t_e, i / p["t_I"]
        s, e, i, r = s - a, e + a - b, i + b - c, r + c
        if day < len(observed):
            deaths = taus[:, None] * r
            error = error + day * np.abs(deaths - observed[day]) / deaths
    return error / sum(range(len(observed))), r


def seir_jax_plain(taus, observed, population):
    """As one would first write it: one scan that returns the path, and the loss afterwards."""
    jax = jax_on_one_core()
    jnp, days = jax.numpy, np.arange(1.0, len(observed))

    def one(p):
        t_e, beta = p["t_total"] - p["t_I"], p["R0"] / p["t_I"]

        def day(y, t):
            s, e, i, r = y
            a, b, c = (
                jnp.where(t >= 7, p["alpha"], 1) * beta * s * i / population,
                e / t_e,
                i / p["t_I"],
            )
            return (s - a, e + a - b, i + b - c, r + c), r + c

        e = beta * t_e * p["I0"]
        end, removed = jax.lax.scan(
            day, (population - p["I0"] - e, e, p["I0"], 0 * e), np.arange(100)
        )
        deaths = taus[:, None] * removed[: len(days)]
        return (days * jnp.abs(deaths - observed[1:]) / deaths).sum(axis=1) / days.sum(), end

    return jax.jit(jax.vmap(one, out_axes=(1, 0)))


def seir_point(t_I, t_total, R0, I0, alpha, tau, observed, population):
    """One point in plain Python, as a grid-search tool is given it."""
    t_e, beta = t_total - t_I, R0 / t_I
    e, i, r, error = beta * t_e * I0, I0, 0.0, 0.0
    s = population - e - i
    for day in range(1, 101):
        a, b, c = (alpha if day > 7 else 1) * beta * s * i / population, e / t_e, i / t_I
        s, e, i, r = s - a, e + a - b, i + b - c, r + c
        if day < len(observed):
            error += day * abs(tau * r - observed[day]) / (tau * r)
    return error / sum(range(len(observed))), tau * r


def seir_solve_ivp(t_I, t_total, R0, I0, alpha, taus, observed, population):
    from scipy.integrate import solve_ivp

    t_e, beta = t_total - t_I, R0 / t_I

    def slope(t, y):
        a, b, c = (alpha if t >= 7 else 1) * beta * y[0] * y[2] / population, y[1] / t_e, y[2] / t_I
        return -a, a - b, b - c, c

    start = [population - I0 - beta * t_e * I0, beta * t_e * I0, I0, 0]
    days = np.arange(1, len(observed))
    path = solve_ivp(slope, (0, 100), start, t_eval=[*days, 100], rtol=1e-5)
    deaths = taus[:, None] * path.y[3, :-1]
    return (days * np.abs(deaths - observed[1:]) / deaths).sum(axis=1) / days.sum()


def scan_days(jax, day, state, score, targets, horizon, unroll):
    """Scan the fitted days with their loss, then the rest without it."""

    def fitted(carry, target):
        state = day(carry[0], target[0])
        return (state, carry[1] + score(state, target)), None

    first = jax.numpy.zeros_like(score(state, [x[0] for x in targets]))
    (state, error), _ = jax.lax.scan(fitted, (state, first), targets, unroll=unroll)
    rest = np.arange(len(targets[0]) + 1.0, horizon + 1)
    state, _ = jax.lax.scan(lambda y, t: (day(y, t), None), state, rest, unroll=unroll)
    return error, state


def seir_jax(taus, observed, population, unroll, t_alpha=7, horizon=100):
    jax = jax_on_one_core()
    jnp, days = jax.numpy, np.arange(1.0, len(observed))

    def one(p):
        t_e = p["t_total"] - p["t_I"]
        beta, sigma, gamma = p["R0"] / p["t_I"], 1 / t_e, 1 / p["t_I"]
        early, late = beta / population, beta * p["alpha"] / population

        def day(y, t):
            s, e, i, r = y
            a, b, c = jnp.where(t > t_alpha, late, early) * s * i, e * sigma, i * gamma
            return s - a, e + a - b, i + b - c, r + c

        def score(y, target):
            return jnp.abs(target[1] - target[2] / y[3] * (1 / taus))

        e = beta * t_e * p["I0"]
        start = (population - p["I0"] - e, e, p["I0"], 0 * e)
        targets = (days, days / days.sum(), days * observed[1:] / days.sum())
        return scan_days(jax, day, start, score, targets, horizon, unroll)

    return jax.jit(jax.vmap(one, out_axes=(1, 0)))


def seiqrdc_jax(fixed, observed, population, horizon=120, per_day=2):
    jax = jax_on_one_core()
    jnp, mu, tau = jax.numpy, fixed["mu"], fixed["tau"]
    data = [observed[name][1:] for name in ("active", "recovered", "deaths")]
    size = sum((x**2).sum() for x in data)

    def one(p):
        def slope(y, t):
            s, e, i, q, r, _, c = y
            new = p["beta"] / population * s * i
            cured = p["lambda_0"] * (1 - jnp.exp(-p["lambda_1"] * t)) * q
            dead = p["k_0"] * jnp.exp(-p["k_1"] * t) * q
            return (
                mu * population + tau * c - (p["alpha"] + mu) * s - new,
                new - (p["gamma"] + mu) * e,
                p["gamma"] * e - (p["delta"] + mu) * i,
                p["delta"] * i - cured - dead - mu * q,
                cured - mu * r,
                dead,
                p["alpha"] * s - (tau + mu) * c,
            )

        def score(y, counts):
            return sum((y[3 + j] - counts[j]) ** 2 for j in range(3)) / size

        zero = 0 * p["E0"]
        q = fixed["Q0"] + zero
        start = (population - p["E0"] - p["I0"] - q, p["E0"], p["I0"], q, zero, zero, zero)
        return rk4_jax(slope, start, 3, score, data, horizon, per_day)

    return jax.jit(jax.vmap(one))


def seir_vital_jax(fixed, observed, population, unroll, horizon=1000, per_day=100):
    jax = jax_on_one_core()
    jnp, h, mu, deaths = jax.numpy, 1 / per_day, fixed["mu"], observed["deaths"][1:]

    def one(p):
        sigma, gamma, alpha, keep = h / p["t_E"], h / p["t_I"], h * p["alpha"], 1 - h * mu

        def day(state, t):
            late = jnp.where(t <= fixed["t_2"], p["beta_2"], p["beta_3"])
            beta = h * jnp.where(t <= fixed["t_1"], p["beta_1"], late)

            def step(_, y):
                s, e, i, r, d = y
                living = s + e + i + r
                new = beta * s * i / living
                return (
                    keep * s + h * mu * living - new,
                    (keep - sigma) * e + new,
                    (keep - gamma - alpha) * i + sigma * e,
                    keep * r + gamma * i,
                    d + alpha * i,
                )

            y = jax.lax.fori_loop(0, per_day, step, state[0], unroll=unroll)
            peak_day = jnp.where(y[2] > state[1], t, state[2])
            return y, jnp.maximum(state[1], y[2]), peak_day, jnp.where(y[2] >= 1, t, state[3])

        def score(state, target):
            return (state[0][4] - target[1]) ** 2 / len(deaths)

        zero = 0 * p["E0"]
        i = fixed["I0"] + zero
        start = ((population - p["E0"] - i, p["E0"], i, zero, zero), i, zero, zero)
        return scan_days(
            jax, day, start, score, (np.arange(1.0, len(deaths) + 1), deaths), horizon, 1
        )

    return jax.jit(jax.vmap(one))


def cir_numpy(p, fixed, observed, study, window):
    """The convolutions are matrix products, which BLAS does near the processor's peak."""
    h, per_day, horizon = study.scheme.step, study.scheme.steps_per_day, study.horizon
    weights = {n: np.ascontiguousarray(taps(d, h)[:, ::-1]) for n, d in study.model.delays.items()}
    n = len(p["P"])
    mild, serious = np.zeros((2, horizon * per_day + 1, n))
    infected, late = np.zeros(n), np.zeros(n)
    error, peak = np.zeros(n), np.zeros(n)
    free, rate = 1 - p["alpha"], p["omega"] * fixed["gamma"] / p["P"]
    carriers, room = 1 - p["phi_2"] * p["alpha"], p["P"] - 1

    def delayed(name, history, step):
        lags = min(step + 1, weights[name].shape[1])
        return weights[name][:, -lags:] @ history[step + 1 - lags : step + 1]

    def slope(total, over, t):
        contacts = rate * fixed["lockdown"] if t >= fixed["t_lockdown"] else rate
        return contacts * (room - total) * (carriers * total + (t >= p["first_infection"]) - over)

    for step in range(horizon * per_day):
        t = step * h
        half, whole = delayed("mild_over", mild, step) + free * delayed(
            "serious_over", serious, step
        )
        k1 = slope(infected, late, t + INSIDE)
        k2 = slope(infected + h / 2 * k1, half, t + h / 2)
        k3 = slope(infected + h / 2 * k2, half, t + h / 2)
        k4 = slope(infected + h * k3, whole, t + h - INSIDE)
        infected, late = infected + h / 6 * (k1 + 2 * (k2 + k3) + k4), whole
        serious[step + 1] = p["phi_2"] * infected
        mild[step + 1] = infected - serious[step + 1] + (t + h >= p["first_infection"])
        day, rest = divmod(step + 1, per_day)
        if not rest:
            discharged = delayed("discharged", serious, step)[1]
            peak = np.maximum(peak, delayed("admitted", serious, step)[1] - discharged)
            if day in window:
                error += (
                    np.log1p(fixed["t_D"] * discharged) - np.log1p(observed["deaths"][day])
                ) ** 2
    return error / len(window), peak


def rk4_jax(slope, start, peaked, score, observed, horizon, per_day):
    """The compartment at the place `peaked` has its peak and the peak's day as outcomes."""
    jax, h = jax_on_one_core(), 1 / per_day
    jnp = jax.numpy

    def plus(y, k, span):
        return tuple(a + span * b for a, b in zip(y, k, strict=True))

    def step(k, y, t):
        t = t - 1 + k * h
        k1 = slope(y, t + INSIDE)
        k2 = slope(plus(y, k1, h / 2), t + h / 2)
        k3 = slope(plus(y, k2, h / 2), t + h / 2)
        k4 = slope(plus(y, k3, h), t + h - INSIDE)
        return plus(
            y, [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)], h / 6
        )

    def day(state, t):
        y = jax.lax.fori_loop(0, per_day, partial(step, t=t), state[0])
        y_peak = y[peaked]
        return y, jnp.maximum(state[1], y_peak), jnp.where(y_peak > state[1], t, state[2])

    targets = (np.arange(1.0, len(observed[0]) + 1), *observed)
    first = (start, start[peaked], 0 * start[peaked])
    return scan_days(jax, day, first, lambda x, y: score(x[0], y[1:]), targets, horizon, 1)


def sir_jax(fixed, observed, population, horizon=200, per_day=2):
    jax, cases = jax_on_one_core(), observed["cases"][1:]

    def one(p):
        gamma = 1 / p["t_I"]
        early = p["R0"] * gamma / population
        late = early * p["alpha"]

        def slope(y, t):
            new = jax.numpy.where(t >= fixed["t_alpha"], late, early) * y[0] * y[1]
            return -new, new - gamma * y[1], gamma * y[1]

        def score(y, data):
            return (y[1] + y[2] - data[0]) ** 2 / len(cases)

        start = (population - p["I0"], p["I0"], 0 * p["I0"])
        return rk4_jax(slope, start, 1, score, [cases], horizon, per_day)

    return jax.jit(jax.vmap(one))


def sirs_jax(fixed, observed, population, horizon=200, per_day=2):
    jax, cases, phase = jax_on_one_core(), observed["cases"][1:], 2 * np.pi / 365.25
    jnp = jax.numpy

    def one(p):
        gamma, waning = 1 / p["t_I"], 1 / fixed["t_R"]
        mean = p["R0"] * gamma / population
        swing = mean * p["seasonality"]
        even, odd = swing * jnp.cos(phase * p["t_peak"]), swing * jnp.sin(phase * p["t_peak"])

        def slope(y, t):
            new = (mean + even * jnp.cos(phase * t) + odd * jnp.sin(phase * t)) * y[0] * y[1]
            return waning * y[2] - new, new - gamma * y[1], gamma * y[1] - waning * y[2], new

        def score(y, data):
            return (y[3] - data[0]) ** 2 / len(cases)

        start = (population - p["I0"], p["I0"], 0 * p["I0"], 0 * p["I0"])
        return rk4_jax(slope, start, 1, score, [cases], horizon, per_day)

    return jax.jit(jax.vmap(one))
