"""The posteriors' studies for NumPyro's NUTS, as a process of their own.

    python benchmarks/peers/nuts.py STUDY DATA.csv DRAWS.npz

The solver, its step and the precision are episweep's. The priors are cut at 0 only: the studies'
other bounds lie where the posterior has no mass.
"""

import csv
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

# Before JAX loads: a device for each chain, and the solver's loops compiled whole. By default XLA
# dispatches each operation in them by itself.
os.environ["XLA_FLAGS"] = (
    "--xla_force_host_platform_device_count=2 "
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
)

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value


def solve(slope, first, days, steps_per_day=8):
    """RK4 for `slope(y, t, day)`. The state at the end of days 1 to `days`."""
    h = 1 / steps_per_day

    def step(y, i):
        t, day = i * h, i // steps_per_day
        k1 = slope(y, t, day)
        k2 = slope(y + h / 2 * k1, t + h / 2, day)
        k3 = slope(y + h / 2 * k2, t + h / 2, day)
        k4 = slope(y + h * k3, t + h, day)
        y = y + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return y, y

    path = jax.lax.scan(step, first, jnp.arange(days * steps_per_day))[1]
    return path[steps_per_day - 1 :: steps_per_day]


def positive_normal(name, mean, sd):
    """Cutting a normal only changes a constant, which NUTS does not need."""
    value = numpyro.sample(name, dist.ImproperUniform(dist.constraints.positive, (), ()))
    numpyro.factor(f"{name}_prior", -(((value - mean) / sd) ** 2) / 2)
    return value


def column(rows, header):
    return np.array([float(row[header]) for row in rows])


def days_from(start, rows):
    return (np.array([row["date"] for row in rows], "M8[D]") - np.datetime64(start)).astype(int)


def school(rows):
    beta, gamma = positive_normal("beta", 2, 1), positive_normal("gamma", 0.4, 0.5)
    phi_inv, in_bed = numpyro.sample("phi_inv", dist.Exponential(5.0)), column(rows, "in_bed")

    def slope(y, *_):
        new = beta / 763 * y[0] * y[1]
        return jnp.stack([-new, new - gamma * y[1]])

    path = solve(slope, jnp.array([762.0, 1.0]), len(in_bed))
    numpyro.sample("in_bed", dist.NegativeBinomial2(path[:, 1], 1 / phi_inv), obs=in_bed)


def lynx_hare(rows):
    alpha, gamma = (positive_normal(name, 1, 0.5) for name in ("alpha", "gamma"))
    beta, delta = (positive_normal(name, 0.05, 0.05) for name in ("beta", "delta"))
    first = jnp.stack([numpyro.sample(n, dist.LogNormal(np.log(10), 1.0)) for n in ("H0", "L0")])
    sd = jnp.stack([numpyro.sample(n, dist.LogNormal(-1.0, 1.0)) for n in ("sd_hare", "sd_lynx")])
    pelts = np.column_stack([column(rows, "hare"), column(rows, "lynx")])
    own, other = jnp.stack([alpha, -gamma]), jnp.stack([-beta, delta])
    path = solve(lambda y, *_: y * (own + other * y[::-1]), first, len(pelts) - 1)
    numpyro.sample("pelts", dist.LogNormal(jnp.log(jnp.vstack([first, path])), sd), obs=pelts)


def counts(mean, phi_inv, observed):
    numpyro.sample("counts", dist.NegativeBinomial2(mean + 1e-9, 1 / phi_inv), obs=observed)


def switzerland(rows):
    beta, a = positive_normal("beta", 2, 1), positive_normal("a", 0.4, 0.5)
    gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0.1))
    i0, e0 = (numpyro.sample(name, dist.HalfNormal(10.0)) for name in ("i0", "e0"))
    reported = numpyro.sample("reported", dist.Beta(1.0, 2.0))
    eta = numpyro.sample("eta", dist.Beta(2.5, 4.0))
    nu = numpyro.sample("nu", dist.Exponential(0.2))
    xi = numpyro.sample("xi", dist.Uniform(0.5, 1.5))
    people = 8_570_000
    # Tabled for every quarter of a day, so that the loop holds no exponential.
    rates = beta / people * (eta + (1 - eta) * jax.nn.sigmoid(xi * (44 + nu - np.arange(530) / 4)))

    def slope(y, t, _):
        new = rates[(4 * t).astype(int)] * y[0] * y[2]
        return jnp.stack([-new, new - a * y[1], a * y[1] - gamma * y[2], a * y[1]])

    path = solve(slope, jnp.stack([people - i0 - e0, e0, i0, 0.0]), 132, 2)
    days = days_from("2020-01-28", rows)
    new = reported * jnp.diff(path[:, 3], prepend=0)[days[days <= 132] - 1]
    counts(
        new,
        numpyro.sample("phi_inv", dist.Exponential(5.0)),
        column(rows, "report_dt")[days <= 132],
    )
    recovered = (path[96, 3] + i0 - path[96, 2]) / people
    numpyro.sample("antibodies", dist.Binomial(775, recovered), obs=83)


def flu_walk(rows):
    rows = [x for x in rows if x["location"] == "US" and "2024-10-12" <= x["date"] <= "2025-04-26"]
    admissions = column(sorted(rows, key=lambda row: row["date"]), "value")
    first = numpyro.sample("R_first", dist.LogNormal(np.log(1.1), 0.2))
    sd = numpyro.sample("R_sd", dist.HalfNormal(0.1))
    steps = sd * numpyro.sample("steps", dist.Normal().expand([len(rows) - 1]))
    weekly = numpyro.deterministic("R", first * jnp.exp(jnp.cumsum(jnp.append(0, steps))))
    infected, people = numpyro.sample("I0", dist.LogNormal(np.log(33_000), 1.0)), 334_914_895

    def slope(y, _, day):
        new = weekly[day // 7] / (3 * people) * y[0] * y[1]
        return jnp.stack([-new, new - y[1] / 3, y[1] / 3])

    path = solve(slope, jnp.stack([people - infected, infected, 0.0]), 7 * len(rows), 2)
    new = 0.01 * jnp.diff(path[6::7, 2], prepend=0)
    counts(new, numpyro.sample("phi_inv", dist.Exponential(20.0)), admissions)


def italy_pooled(rows):
    rows = sorted(rows, key=lambda row: (row["date"], row["region"]))
    deaths, people = column(rows, "deaths").reshape(-1, 21), column(rows, "population")[:21]

    def pool(name, median):
        centre = numpyro.sample(f"{name}_centre", dist.LogNormal(np.log(median), 0.3))
        sd = numpyro.sample(f"{name}_sd", dist.HalfNormal(0.3))
        deviations = numpyro.sample(f"{name}_deviations", dist.Normal().expand([21]))
        return numpyro.deterministic(name, centre * jnp.exp(sd * deviations))

    before, after = pool("R0", 3), pool("after", 0.8)
    delay = numpyro.sample("t_D", dist.LogNormal(np.log(10), 0.3))
    # The data knows how many were infected at the lockdown. Sampling that straightens a ridge.
    later = numpyro.sample("at_lockdown", dist.ImproperUniform(dist.constraints.real, (), (21,)))
    log_first = later - 23 * (before - 1) / 5
    numpyro.factor("I0_prior", dist.Normal(np.log(300), 2.0).log_prob(log_first).sum())
    infected = numpyro.deterministic("I0", jnp.exp(log_first))

    def slope(y, _, day):
        new = jnp.where(day >= 23, after, before) / (5 * people) * y[0] * y[1]
        return jnp.stack([-new, new - y[1] / 5, 0.002 * y[1] - y[2] / delay, y[2] / delay])

    path = solve(slope, jnp.stack([people - infected, infected, 0 * people, 0 * people]), 98, 1)
    counts(
        jnp.diff(path[6::7, 3], axis=0), numpyro.sample("phi_inv", dist.Exponential(5.0)), deaths
    )


def gamma_weights(mean, sd, lags):
    """Of delays of 1, 2, … days."""
    days = jnp.arange(1.0, lags + 1)
    weights = jnp.exp(((mean / sd) ** 2 - 1) * jnp.log(days) - mean / sd**2 * days)
    return weights / weights.sum()


def renewal(rows):
    """The weekly study of `init`. Its counts pin the walk down, so that is centred."""
    totals = column(rows, "total")[6::7]
    first, peak = column(rows, "first")[0], column(rows, "peak")[0]
    generation = numpyro.sample("t_generation", dist.LogNormal(np.log(4), 0.4))
    seed = first * numpyro.sample("first_factor", dist.LogNormal(0.0, 2.0))
    braking = jnp.maximum(numpyro.sample("braking", dist.Normal(0.05, 0.025)), 0)
    sd = numpyro.sample("trend_sd", dist.Gamma(4.0, 200.0))
    persistence = numpyro.sample("trend_persistence", dist.Beta(4.0, 2.0))
    trend = numpyro.sample("trend", dist.ImproperUniform(dist.constraints.real, (), (len(totals),)))
    numpyro.factor("first_trend", dist.Normal(0, 0.06).log_prob(trend[0]))
    numpyro.factor("steps", dist.Normal(persistence * trend[:-1], sd).log_prob(trend[1:]).sum())

    weights = gamma_weights(generation, generation / 2, 32)
    pace = trend.repeat(7) + column(rows, "usual_growth") + 0.3 * braking
    seeding = seed * jnp.exp(-np.arange(len(rows)) / generation)

    def day(state, today):
        past, recent = state
        new = (
            jnp.exp((today[0] - braking * recent / peak) * generation) * (weights @ past) + today[1]
        )
        return (jnp.append(new, past[:-1]), recent + (new - recent) / 35), new

    infections = jax.lax.scan(day, (jnp.zeros(32), seed), (pace, seeding))[1]
    due = jnp.convolve(infections, jnp.append(0, gamma_weights(2, 1, 16)))[: len(rows)]
    scatter = numpyro.sample("scatter", dist.LogNormal(np.log(0.13), 0.6))
    counts(due.reshape(-1, 7).sum(axis=1)[1:], scatter**2, np.diff(totals))


DENSE = {"dense_mass": True, "regularize_mass_matrix": False}
CAREFUL = {"target_accept_prob": 0.9}


class Problem(NamedTuple):
    model: Callable
    start: dict  # near the main mode, which episweep has to find by itself
    draws: int
    warm_up: int = 300
    settings: Mapping = DENSE


# The first two run until they have a little over 2,000 effective draws of every parameter. The
# others have the best of several metrics and target acceptances.
PROBLEMS = {
    "school": Problem(school, {"beta": 1.7, "gamma": 0.5, "phi_inv": 0.1}, 2400),
    "lynx-hare": Problem(
        lynx_hare,
        {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024}
        | {"H0": 34.0, "L0": 6.0, "sd_hare": 0.25, "sd_lynx": 0.25},
        1500,
    ),
    "switzerland": Problem(
        switzerland,
        {"beta": 2.0, "gamma": 0.8, "a": 0.26, "i0": 0.2, "e0": 0.4, "reported": 0.032}
        | {"eta": 0.3, "nu": 8.0, "xi": 0.66, "phi_inv": 0.09},
        2000,
        500,
        DENSE | CAREFUL,
    ),
    "flu-walk": Problem(
        flu_walk,
        {"R_first": 1.15, "R_sd": 0.04, "steps": np.zeros(28), "I0": 11_000.0, "phi_inv": 0.02},
        2000,
        500,
        CAREFUL,
    ),
    "italy-pooled": Problem(
        italy_pooled,
        {"R0_centre": 2.5, "R0_sd": 0.05, "after_centre": 0.76, "after_sd": 0.14, "t_D": 20.0}
        | {"R0_deviations": np.zeros(21), "after_deviations": np.zeros(21)}
        | {"at_lockdown": np.full(21, 9.5), "phi_inv": 0.18},
        1000,
        500,
        CAREFUL | {"dense_mass": True},
    ),
    "renewal": Problem(
        renewal,
        {"t_generation": 4.0, "first_factor": 0.7, "braking": 0.05, "trend_sd": 0.02}
        | {"trend_persistence": 0.6, "trend": np.zeros(13), "scatter": 0.13},
        2000,
        500,
    ),
}


def main(name, data, output):
    numpyro.enable_x64()
    rows, problem = list(csv.DictReader(Path(data).read_text().splitlines())), PROBLEMS[name]

    def chain(key):
        start = init_to_value(values=problem.start)
        kernel = NUTS(lambda: problem.model(rows), init_strategy=start, **problem.settings)
        sampler = MCMC(
            kernel, num_warmup=problem.warm_up, num_samples=problem.draws, progress_bar=False
        )
        sampler.run(key)
        return sampler.get_samples() | sampler.get_extra_fields()

    # One program for both chains compiles faster than `num_chains=2`, which starts them op by op.
    chains = jax.device_get(jax.pmap(chain)(jax.random.split(jax.random.key(0), 2)))
    np.savez(output, **chains)


if __name__ == "__main__":
    main(*sys.argv[1:])
