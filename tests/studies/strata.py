"""Small structured studies."""

import numpy as np

AGES = ["young", "30-59", "60+"]
CONTACTS = [[9, 3, 1], [2, 6, 1], [1, 2, 3]]
SIZE = [30_000, 45_000, 25_000]


def aged_study(model=None, **changes):
    """An SIR by age and vaccination, with a dated input and an event."""
    parts = {
        "name": "aged",
        "strata": {"age": AGES, "vaccine": ["none", "full"]},
        "compartments": {name: ["age", "vaccine"] for name in "SIR"},
        "infected": ["I"],
        "inputs": {
            "contacts": ["age", "age"],
            "size": ["age"],
            "share": ["age", "vaccine"],
            "risk": ["vaccine"],
            "fatality": ["age"],
            "mobility": ["t"],
        },
        "parameters": ["beta", "t_I", "uptake", "t_seed", "seen"],
        "let": {"force": "beta * mobility * (contacts @ (sum(I, vaccine) / size))"},
        "initial": {"S": "size * share", "I": 0, "R": 0},
        "transitions": [
            {"from": "S", "to": "I", "rate": "risk * force * S"},
            {"from": "I", "to": "R", "rate": "I / t_I"},
            {"from": "S[none]", "to": "S[full]", "rate": "uptake * S[none]"},
        ],
        "events": [
            {"at": "t_seed", "from": 'S["30-59", none]', "to": 'I["30-59", none]', "amount": 10}
        ],
        "observe": {
            "deaths": "seen * sum(fatality * R)",
            "deaths_by_age": "seen * sum(fatality * R, vaccine)",
        },
        "outcomes": {"peak": {"peak": "sum(I)"}},
    }
    study = {
        "name": "aged",
        "model": parts | (model or {}),
        "data": {"simulate": {"truth": {"beta": 0.06, "t_seed": 3.3, "seen": 0.8}}},
        "inputs": {
            "contacts": CONTACTS,
            "size": SIZE,
            "share": [[1, 0], [0.9, 0.1], [0.5, 0.5]],
            "risk": {"full": 0.3, "none": 1},
            "fatality": [0.01, 0.03, 0.2],
            "mobility": {"2021-02-01": 1, "2021-03-25": 0.7},
        },
        "start": "2021-02-28",
        "fit_until": "2021-04-19",
        "horizon": 70,
        "solver": {"method": "rk4", "step": 0.5},
        "loss": {"name": "least-squares", "observables": ["deaths_by_age"]},
        "parameters": {
            "beta": [0.04, 0.05, 0.06, 0.07],
            "t_I": 4,
            "uptake": 0.002,
            "t_seed": [0, 2, 3.3, 6],
            "seen": [0.6, 0.8, 1],
        },
        "regions": [{"code": "A", "population": 100_000}],
    }
    merged = {key: study[key] | changes.pop(key, {}) for key in ("inputs", "parameters")}
    return study | changes | merged


def random_study(seed):
    """A closed model with random strata, and a random choice of all that the language has."""
    rng = np.random.default_rng(seed)
    sizes = {"a": rng.integers(1, 10), "b": rng.integers(2, 4), "c": rng.integers(1, 6)}
    strata = {dim: [f"{dim}{i}" for i in range(n)] for dim, n in sizes.items()}

    def choose(*options):
        return options[rng.integers(len(options))]

    def both():
        return choose(["a", "b"], ["b", "a"])

    inputs = {
        "M": ["a", "a"],
        "K": choose(["a", "a"], ["b", "a", "a"]),
        "G": ["c", "a"],
        "people": both(),
        "u": ["a"],
        "v": ["b"],
        "opens": ["a"],
        "m": choose(["t"], ["t", "a"], ["t", "b", "a"]),
    }

    def draw(dims):
        return rng.uniform(0.2, 1, [sizes[dim] for dim in dims if dim != "t"])

    values = {name: draw(dims).tolist() for name, dims in inputs.items()}
    values["people"] = (1000 * draw(inputs["people"])).tolist()
    values["opens"] = (12 * draw(["a"])).tolist()
    series = {day: draw(inputs["m"]).tolist() for day in (-3, 4, 5, 11)}
    values["m"] = {"values": series, "between": choose("hold", "linear")}
    force = choose(
        "p * (M @ (sum(I, b) / sum(people, b)))",
        "p * m * M @ (I / people)",
        "((M + (t >= when) * K) @ (I / people)) * p / 2",
        "p * (1 if t < opens else 0.4) * (u * K) @ (I / people)",
        "p * m * sum(I) / sum(people) + (M[a0] @ I[b1]) / N + 0.01 * (M @ 1) * (1 + sin(t))",
    )
    optional = [
        {"from": "S[b0]", "to": "S[b1]", "rate": "0.05 * u * S[b0]"},
        {"from": "S[a0, b1]", "to": "R[a0]", "rate": "q * S[b1, a0]"},
        {"from": "I", "to": "D", "rate": "0.01 * v * I * exp(-0.02 * t)"},
        {"from": "R", "to": "S", "rate": "0.02 * v * R"},
        {"from": "R", "to": "D", "rate": "0.01 * min(R, late)"},
    ]
    events = [
        {
            "at": "when",
            "from": "S[b0]",
            "to": "R",
            "amount": "400 * m[b0]" if "b" in inputs["m"] else "400 * m",
        },
        {"at": "opens", "from": "S", "to": "I", "amount": "0.1 * S"},
        {"at": 7, "from": "R", "to": "S", "amount": "30 * v"},
        {"at": "when", "from": "I", "to": "D", "amount": 5},
    ]
    seen = choose(
        "k * sum(R)",
        "k * R",
        "G @ (u**k * R)",
        "k * late",
        "sum(m * I, a) * k",
        "D + k * sum(u * R)",
    )
    model = {
        "strata": strata,
        "compartments": {"S": both(), "I": both(), "R": ["a"], "D": []},
        "inputs": inputs,
        "parameters": ["p", "q", "when", "k"],
        "let": {"force": force},
        "delays": {"late": {"of": "R", "scale": 1, "shape": 2}},
        "initial": {"S": "people - 10 * q", "I": "10 * q", "R": choose("u", 2), "D": 0},
        "transitions": [
            {"from": "S", "to": "I", "rate": "force * S"},
            {"from": "I", "to": "R", "rate": "q * I"},
            *(flow for flow in optional if rng.random() < 0.5),
        ],
        "events": [event for event in events if rng.random() < 0.4],
        "observe": {"seen": seen},
        "outcomes": {"top": {"peak": "sum(I)"}},
    }
    return {
        "model": model,
        "inputs": values,
        "start": 0,
        "fit_until": 12,
        "horizon": 15,
        "precision": "float64",
        "solver": {"method": choose("euler", "rk4"), "step": choose(0.25, 0.2)},
        "loss": {"name": "least-squares", "values": choose("cumulative", "new")},
        "parameters": {"p": [0.1, 0.2, 0.3], "q": [0.1, 0.3], "when": [0, 3, 4.37], "k": [0.5, 1]},
        "regions": [{"code": "A", "population": 10_000}],
    }
