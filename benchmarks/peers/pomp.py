"""The Consett filter in pypomp, with its own fast binomial draws, which are approximate."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.special import gammaln, xlogy
from pypomp.random import fast_binomial


def in_pypomp(reports, point, people, dispersion, particles, filters):
    """Returns a function that gives -ln L of each filter."""

    def start(theta_, key, covars, t0):
        return {"S": jnp.round(theta_["eta"] * people), "I": 1.0, "H": 0.0}

    def step(X_, theta_, key, covars, t, dt):
        first, second = jax.random.split(key)
        new = fast_binomial(first, X_["S"], -jnp.expm1(-theta_["Beta"] * X_["I"] / people * dt))
        gone = fast_binomial(second, X_["I"], -jnp.expm1(-theta_["mu"] * dt))
        return {"S": X_["S"] - new, "I": X_["I"] + new - gone, "H": X_["H"] + gone}

    def log_density(Y_, X_, theta_, covars, t):
        y, mean, k = Y_["cases"], theta_["rho"] * X_["H"], dispersion
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return ways + k * jnp.log(k) + xlogy(y, mean) - (k + y) * jnp.log(k + mean)

    model = pypomp.Pomp(
        pd.DataFrame({"cases": reports}, index=np.arange(1.0, len(reports) + 1)),
        pypomp.PompParameters(point),
        ["S", "I", "H"],
        0.0,
        start,
        step,
        dmeas=log_density,
        nstep=7,
        accumvars=["H"],
    )

    def errors():
        model.pfilter(particles, key=jax.random.key(0), reps=filters)
        return -np.ravel(model.results_history[-1].logLiks)

    return errors
