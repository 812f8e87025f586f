import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episweep
from episweep import load_study
from episweep.kernels.codegen.programs import write_program
from episweep.kernels.codegen.variant import Variant
from episweep.kernels.kernel import Kernel
from tests.studies.strata import AGES, CONTACTS, SIZE, aged_study, random_study
from tests.support import assert_same_errors, counting_study, reference_cube, repeats, sir_study

BANDS = [f"{age}-{age + 4}" for age in range(0, 75, 5)] + ["75+"]


def kernel_of(study):
    study = load_study(study)
    days = study.window(study.regions[0]).stop
    observed = {name: np.arange(days) * (i + 2.0) for i, name in enumerate(study.fitted)}
    return Kernel(study, study.regions[0], observed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", repeats(range(16), always=range(6)))
def test_random_models_match_the_reference_and_conserve_people(seed):
    kernel = kernel_of(random_study(seed))
    expected, end = reference_cube(kernel)
    found = kernel.sweep(kernel.lattice.full_box)
    assert np.isfinite(expected).all()
    assert_same_errors(found.error, expected)
    inner = [list(kernel.lattice.axes).index(name) for name in kernel.inner]
    for name in kernel.study.model.state:
        own = np.expand_dims(found.finals[name], inner)
        np.testing.assert_allclose(*np.broadcast_arrays(own, end[name]), 1e-9, 1e-9)
    path = kernel.trace(kernel.lattice.points(np.arange(kernel.lattice.size)), 15)
    people = path("sum(S) + sum(I) + sum(R) + D")
    np.testing.assert_allclose(people, np.broadcast_to(people[0], people.shape), 1e-12)


def test_identical_strata_equal_the_model_without_them():
    plain = sir_study()
    twin = sir_study({"cases": "N - sum(S)"}, inputs={"mixing": 0.2})
    twin["model"] |= {
        "strata": {"age": list("abcde")},
        "compartments": {name: ["age"] for name in "SIR"},
        "inputs": {"mixing": ["age", "age"]},
        "initial": {"S": "(N - 10) / 5", "I": 2, "R": 0},
        "transitions": [
            {"from": "S", "to": "I", "rate": "R0 / t_I * S * (mixing @ (I / (N / 5)))"},
            {"from": "I", "to": "R", "rate": "I / t_I"},
        ],
        "outcomes": {"top": {"peak": "sum(I)"}, "top_day": {"peak_day": "sum(I)"}},
    }
    kernels = [kernel_of(study | {"precision": "float64"}) for study in (plain, twin)]
    one, many = (kernel.sweep(kernel.lattice.full_box) for kernel in kernels)
    assert_same_errors(many.error, one.error)
    np.testing.assert_allclose(many.finals["R"].sum(axis=-1), one.finals["R"], 1e-10)
    np.testing.assert_allclose(many.finals["top"], one.finals["top"], 1e-10)
    np.testing.assert_array_equal(many.finals["top_day"], one.finals["top_day"])


def test_against_equations_written_by_hand():
    """Rows of the matrix are acted on; 25 March begins at time 24."""
    size, risk = np.array(SIZE), np.array([1, 0.3])

    def slope(t, y, mobility):
        s, i, _ = y.reshape(3, 3, 2)
        new = 0.06 * mobility * (np.array(CONTACTS) @ (i.sum(axis=1) / size))[:, None] * risk * s
        jabs = 0.002 * s[:, :1] * [-1, 1]
        return np.ravel([jabs - new, new - i / 4, i / 4])

    def run(y, span, mobility):
        found = solve_ivp(slope, span, y.ravel(), "DOP853", args=[mobility], rtol=1e-10, atol=1e-10)
        return found.y[:, -1].reshape(3, 3, 2)

    y = np.zeros((3, 3, 2))
    y[0] = size[:, None] * [[1, 0], [0.9, 0.1], [0.5, 0.5]]
    y = run(y, (0, 3.3), 1)
    y[:2, 1, 0] += [-10, 10]
    y = run(run(y, (3.3, 24), 1), (24, 70), 0.7)
    table = episweep.simulate(aged_study(), {"beta": 0.06, "t_seed": 3.3, "seen": 1})
    columns = [f"R[{age},{vaccine}]" for age in AGES for vaccine in ("none", "full")]
    np.testing.assert_allclose(table[columns].iloc[-1], y[2].ravel(), 1e-4)
    # The next-generation matrix, written out over age.
    exposed = size * (np.array([[1, 0], [0.9, 0.1], [0.5, 0.5]]) @ risk)
    matrix = 0.06 * 4 * exposed[:, None] * np.array(CONTACTS) / size
    assert table.R0[0] == pytest.approx(np.linalg.eigvals(matrix).real.max(), 1e-7)
    matrix = 0.06 * 0.7 * 4 * (y[0] @ risk)[:, None] * np.array(CONTACTS) / size
    assert table.Rt[70] == pytest.approx(np.linalg.eigvals(matrix).real.max(), 1e-4)


def test_the_reproduction_number_of_a_model_without_strata():
    study = sir_study(parameters={"beta": 0.6})
    study["model"] = {
        "compartments": ["S", "E", "I", "R"],
        "infected": ["E", "I"],
        "parameters": ["beta"],
        "initial": {"S": "N - 1000", "E": 0, "I": 1000, "R": 0},
        "transitions": [
            {"from": "S", "to": "E", "rate": "beta * S * I / N"},
            {"from": "E", "to": "I", "rate": "E / 3"},
            {"from": "E", "rate": "E / 30"},
            {"from": "I", "to": "R", "rate": "I / 5"},
        ],
        "observe": {"cases": "R"},
    }
    table, expected = episweep.simulate(study), 0.6 * 5 * 10 / 11
    np.testing.assert_allclose(table.R0, expected, 1e-7)
    np.testing.assert_allclose(table.Rt, expected * table.S / 100_000, 1e-7)


def test_germany(data):
    model = {
        "strata": {"age": BANDS},
        "compartments": {name: ["age"] for name in "SEIR"},
        "infected": ["E", "I"],
        "inputs": {
            "everywhere": ["age", "age"],
            "school": ["age", "age"],
            "size": ["age"],
            "first": ["age"],
        },
        "parameters": ["closing"],
        "let": {"mixing": "everywhere if t < closing else everywhere - school"},
        "initial": {"S": "size - first", "E": 0, "I": "first", "R": 0},
        "transitions": [
            {
                "from": "S",
                "to": "E",
                "rate": "S * 0.05 * (mixing @ (I / size))",
            },
            {"from": "E", "to": "I", "rate": "E / 3"},
            {"from": "I", "to": "R", "rate": "I / 4"},
        ],
        "observe": {"over": "sum(R)", "ill": "sum(I)"},
    }
    inputs = {
        "everywhere": {"path": str(data / "germany-contacts-all.csv")},
        "school": {"path": str(data / "germany-contacts-school.csv")},
        "size": {"path": str(data / "germany-age-bands.csv")},
        "first": dict.fromkeys(BANDS, 0) | {"30-34": 100},
    }
    study = sir_study(model=model, inputs=inputs, horizon=200, parameters={"closing": 20.3})
    study["solver"] = {"method": "rk4", "step": 0.5}
    table = episweep.simulate(study)
    found = [table.over[60], table.over[200], table["R[75+]"][200], table.ill[146], table.R0[0]]
    np.testing.assert_allclose(found, [41_092, 51_159_200, 4_167_805, 4_043_269, 1.9826], 1e-4)
    assert table.ill.idxmax() == 146
    assert episweep.simulate(study, {"closing": 20}).over[60] == pytest.approx(40_746, 1e-4)


def pulse_study(events, **changes):
    study = counting_study("0.1 * D", {"when": 2.5}, horizon=6, **changes)
    study["model"] |= {
        "compartments": ["S", "D"],
        "initial": {"S": 50, "D": 0},
        "events": events,
    }
    return study


@pytest.mark.parametrize("when", [0, 2, 2.3, 2.999])
def test_an_event_happens_at_its_instant_and_takes_no_more_than_there_is(when):
    study = pulse_study([{"at": "when", "from": "S", "to": "D", "amount": 80}])
    table = episweep.simulate(study, {"when": when})
    expected = np.where(table.day > when, 50 * np.exp(0.1 * (table.day - when)), 0)
    np.testing.assert_allclose(table.D, expected, 1e-6)
    np.testing.assert_array_equal(table.S, np.where(table.day > when, 0, 50))


def test_events_at_one_instant_go_in_order_and_a_negative_amount_is_invalid():
    events = [{"at": 1, "to": "S", "amount": 50}, {"at": 1, "from": "S", "amount": "S * when"}]
    assert episweep.simulate(pulse_study(events), {"when": 0.25}).S[6] == 75
    kernel = kernel_of(pulse_study(events))
    assert np.isinf(kernel.at({"when": np.array([-0.1, 0.1])}).error).tolist() == [True, False]


@pytest.mark.parametrize("method", ["euler", "rk4"])
def test_a_dated_input_holds_from_the_start_of_its_day(method):
    study = counting_study("rate * inflow", {"rate": 1}, horizon=6)
    study["model"] |= {"inputs": {"inflow": ["t"]}, "observe": {"deaths": "D", "now": "inflow"}}
    study |= {"solver": {"method": method, "step": 1}}
    series = {"2021-03-01": 1, "2021-03-03": 5, "2021-03-05": 0}
    table = episweep.simulate(study | {"inputs": {"inflow": series}})
    assert table.D.tolist() == pytest.approx([0, 1, 2, 7, 12, 12, 12])
    assert table.now.tolist() == [1, 1, 1, 5, 5, 0, 0]
    table = episweep.simulate(
        study | {"inputs": {"inflow": {"values": series, "between": "linear"}}}
    )
    assert table.now.tolist() == [1, 3, 5, 2.5, 0, 0, 0]
    assert table.D[6] == pytest.approx(11 if method == "rk4" else 11.5)


def test_the_source_grows_with_neither_labels_nor_values():
    def source(bands, contacts):
        study = aged_study(
            {
                "strata": {
                    "age": ["30-59", *map(str, range(bands - 1))],
                    "vaccine": ["none", "full"],
                }
            },
            inputs={"contacts": contacts, "size": 1000, "share": 0.5, "fatality": 0.1},
            loss={"observables": ["deaths"]},
        )
        kernel, names = kernel_of(study), study["model"]["parameters"]
        return write_program(
            kernel.study, kernel.system, Variant("sweep", tuple(names), (), ("N",), "instant")
        ).source

    assert source(16, 1) == source(16, 2)
    assert source(16, 1).count("\n") == source(160, 1).count("\n")


def test_only_swept_parameters_count_toward_the_limit():
    constants = {f"c{i}": 1 for i in range(60)}
    study = counting_study("rate + " + " + ".join(constants), {"rate": [1, 2], **constants})
    study["data"] = {"simulate": {"truth": {"rate": 2}}}
    assert episweep.simulate(study, {"rate": 2}).D[10] == pytest.approx(620)
    study["parameters"] |= {name: [1, 2] for name in list(constants)[:30]}
    with pytest.raises(episweep.InputError, match="sweeps 31 parameters, and the limit is 30"):
        episweep.simulate(study)
