"""A walk, a pool or a shared parameter that is written wrongly."""

import pytest

from episweep import InputError, load_study, simulate
from episweep.study.writing import study_text
from tests.studies.varying import POOL, TOWNS, WALK, by_age, epidemic


def in_a_region(form, own):
    return epidemic({"R": form}, regions=[TOWNS[0] | {"parameters": {"R": own}}])


MISTAKES = {
    "write a walk as": epidemic({"R": {"walk": 7, "sd": 0.1}}),
    "or a pool as": epidemic({"R": WALK | {"pooled": "region"}}),
    "above 0": epidemic({"R": WALK | {"sd": 0}}),
    "between 0 and 1": epidemic({"R": WALK | {"first": 2, "scale": "logit"}}),
    "closing bracket": epidemic({"R": WALK | {"first": "lognormal(0"}}),
    "neither `region` nor a stratum.*region": epidemic({"R": POOL | {"pooled": "regions"}}),
    "takes a distribution": epidemic({"R": {"shared": 2}}),
    "only a walk or a pool": epidemic(
        {"R": {"from": 0.1, "to": 0.9, "points": 3, "scale": "logit"}}
    ),
    "has no bounds": epidemic({"R": WALK}, bounds={"R": [0, 3]}),
    "its distribution is its prior": epidemic({"R": POOL}, priors={"R": "uniform(1, 2)"}),
    "no constraint can use it": epidemic({"R": WALK}, constraints=["R < 2"]),
    "use the name 'R_sd'": epidemic({"R": WALK}, model={"let": {"R_sd": "1"}}),
    "rows 'all'": epidemic({"R": POOL}, regions=[{"code": "all", "population": 1000}]),
    "walk in all regions": in_a_region(WALK, 1.2),
    "one region cannot pool": in_a_region(1.2, POOL),
    "a value for each of": by_age([0.1, 0.2]),
    "must declare that stratum": by_age(0.1)
    | {"parameters": {"R": POOL | {"pooled": "age"}, "I0": 1, "risk": 1}},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_remedy(message):
    with pytest.raises(InputError, match=message):
        load_study(MISTAKES[message])


def test_simulate_asks_for_the_walk_by_its_name():
    with pytest.raises(InputError, match=r"sweeps R, I0. .* --set R=1\.\d+ --set I0="):
        simulate(epidemic({"R": WALK}), {"R[2024-10-06]": 1})
    with pytest.raises(InputError, match=r"no parameter 'R\[2024-10-07\]'.*R\[2024-10-"):
        simulate(epidemic({"R": WALK}), {"R[2024-10-07]": 1})


def test_a_study_is_written_as_it_was_read():
    for given in (by_age(POOL | {"pooled": "age"}), epidemic({"R": {"shared": "uniform(1, 2)"}})):
        study = load_study(given)
        assert load_study(study_text(study)) == study
