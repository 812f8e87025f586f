import datetime as dt

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from episweep import load_study
from episweep.study.loading import builtin
from episweep.study.space.axes import Axis
from episweep.study.space.lattice import Lattice, Sharding

START = dt.date(2020, 3, 7)


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ({"from": 0.1, "to": 0.7, "step": 0.1}, [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ({"from": 0, "to": 1, "step": 0.3}, [0, 0.3, 0.6, 0.9]),
        ({"from": 0.1, "to": 0.4, "points": 4}, [0.1, 0.2, 0.3, 0.4]),
        ({"from": "1e-3", "to": 10, "points": 5, "scale": "log"}, [0.001, 0.01, 0.1, 1, 10]),
        ([3, 1, 2], [1, 2, 3]),
        ("2020-03-15", [7]),
        ({"from": "2020-03-15", "to": "2020-03-20", "step": 2}, [7, 9, 11]),
        ({"values": [0.1, 0.3], "per_population": 1000}, [0.3, 0.9]),
    ],
)
def test_values_are_exactly_their_decimals(written, values):
    assert Axis.model_validate(written).numbers(START, 3000) == values


def test_spain_has_147_million_points():
    study = load_study("spain-2020")
    assert [study.lattice(region).size for region in study.regions] == [7_350_000] * 20


@pytest.mark.parametrize("name", builtin("studies"))
def test_a_study_survives_being_stored(name):
    study = load_study(name)
    assert load_study(study.to_dict()) == study


@given(st.lists(st.integers(1, 9), max_size=4), st.integers(1, 500), st.data())
def test_shards_cover_the_lattice_once(shape, points, data):
    axes = {f"p{i}": np.arange(float(n)) for i, n in enumerate(shape)}
    unsplit = [name for name in axes if data.draw(st.booleans())]
    sharding = Sharding.of(Lattice(axes, {}, frozenset(), START), points, unsplit)
    covered = np.zeros(shape, int)
    for shard in range(sharding.count):
        covered[sharding.box(shard)] += 1
        assert sharding.points(shard) <= max(points, np.prod([len(axes[n]) for n in unsplit]))
    assert (covered == 1).all()
