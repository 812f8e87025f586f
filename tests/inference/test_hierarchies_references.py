"""Large posteriors against independent samplers' values, and against their own priors."""

import numpy as np
import pytest

import episweep
from benchmarks import large_studies
from episweep.study.loading import revise
from tests.studies.likelihoods import likelihood
from tests.studies.varying import POOL, WALK, epidemic
from tests.support import repeats

pytestmark = pytest.mark.slow

# Means and sds, by region and name.
REFERENCES = {
    "flu-walk": {
        "US": {
            "R[2024-10-06]": (1.2147, 0.0606),
            "R[2024-12-15]": (1.2172, 0.0414),
            "R[2025-01-05]": (1.0779, 0.0429),
            "R[2025-04-20]": (1.0598, 0.0568),
            "R_sd": (0.0455, 0.0201),
            "I0": (11_390, 2_190),
            "phi_inv": (0.0189, 0.0088),
            "attack": (0.1566, 0.0055),
        }
    },
    "italy-pooled": {
        "all": {
            "R0_centre": (2.458, 0.071),
            "after_centre": (0.763, 0.039),
            "after_sd": (0.136, 0.041),
            "t_D": (20.2, 2.08),
            "phi_inv": (0.175, 0.027),
        },
        "Molise": {"after": (0.683, 0.083)},
        "Piemonte": {"after": (0.924, 0.050)},
    },
    "switzerland": {
        "CH": {
            "beta": (2.153, 0.659),
            "gamma": (0.763, 0.268),
            "a": (0.282, 0.172),
            "reported": (0.0325, 0.0038),
            "eta": (0.267, 0.132),
            "nu": (7.945, 0.679),
            "phi_inv": (0.0937, 0.0173),
            "R0": (3.01, 0.99),
        }
    },
}
RUNS = [f"{name} {seed}" for name in REFERENCES for seed in range(3)]


@pytest.mark.parametrize("run", repeats(RUNS, always=["flu-walk 0"]))
def test_the_references(data, run):
    name, seed = run.split()
    results = episweep.run(large_studies.write(name, data))
    table = results.posterior(seed=int(seed)).set_index(["region", "name"])
    assert table.converged.all()
    for region, rows in REFERENCES[name].items():
        for quantity, (mean, sd) in rows.items():
            assert table["mean"][region, quantity] == pytest.approx(mean, abs=0.2 * sd)
            assert table.sd[region, quantity] == pytest.approx(sd, rel=0.2)
    if name == "switzerland":
        assert table.log_evidence.iloc[0] == pytest.approx(-565.2, abs=0.2)


@pytest.mark.repeat
def test_ten_parameters_on_thin_ridges(data):
    study = episweep.load_study("italy-confinement")
    noise = {"distribution": "negative-binomial", "dispersion": 50}
    study = revise(study, loss=likelihood(**dict.fromkeys(study.fitted, noise)), epsilons=[])
    assert episweep.run(study).posterior().converged.all()


def hits(results, truths):
    """For each true value, whether its 90 % interval holds it."""
    table = results.posterior(quantiles=[0.05, 0.95]).set_index(["region", "name"])
    assert table.converged.mean() > 0.97
    return [table["q0.05"][key] < x < table["q0.95"][key] for key, x in truths.items()]


def assert_covered(found):
    """`found` is [data set, quantity]. One quantity's share has the sd 3 %."""
    print(f"all: {found.mean():.3f}; each: {found.mean(axis=0).round(2)}")
    assert 0.85 <= found.mean() <= 0.95
    np.testing.assert_allclose(found.mean(axis=0), 0.9, atol=0.09)


@pytest.mark.repeat
def test_a_walks_intervals_cover_the_truth():
    rng, regions, truths = np.random.default_rng(0), [], {}
    cells = episweep.load_study(epidemic({"R": WALK})).cells["R"]
    for code in (f"T{i}" for i in range(100)):
        sd, steps = abs(rng.normal(0, 0.1)), rng.standard_normal(len(cells) - 1)
        values = rng.lognormal(np.log(1.4), 0.1) * np.exp(np.cumsum([0, *sd * steps]))
        truth = dict(zip(cells, values.tolist(), strict=True)) | {
            "I0": rng.lognormal(np.log(100), 0.5)
        }
        regions.append({"code": code, "population": 10**6, "truth": truth})
        truths |= {(code, name): x for name, x in (truth | {"R_sd": sd}).items()}
    results = episweep.run(epidemic({"R": WALK}, regions=regions))
    assert_covered(np.reshape(hits(results, truths), (100, -1)))


@pytest.mark.repeat
def test_a_pools_intervals_cover_the_truth():
    rng, found = np.random.default_rng(0), []
    for seed in range(100):
        centre, sd, first = (
            rng.lognormal(np.log(1.5), 0.1),
            abs(rng.normal(0, 0.1)),
            rng.lognormal(np.log(20), 0.5),
        )
        values = {code: rng.lognormal(np.log(centre), sd) for code in "ABCD"}
        study = epidemic(
            {"R": POOL, "I0": {"shared": "lognormal(log(20), 0.5)"}},
            regions=[
                {"code": c, "population": 10**5, "truth": {"R": x}} for c, x in values.items()
            ],
            data={"simulate": {"truth": {"I0": first}, "noise": 0, "seed": seed}},
            fit_until="2024-11-02",
        )
        truths = {("all", "R_centre"): centre, ("all", "R_sd"): sd, ("all", "I0"): first}
        truths |= {(code, "R"): x for code, x in values.items()}
        found.append(hits(episweep.run(study, f"s{seed}"), truths))
    assert_covered(np.array(found))
