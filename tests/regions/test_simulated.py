"""Observations made from known parameters."""

import numpy as np
import pytest

from episweep.core.errors import InputError
from episweep.regions.observations import observe
from episweep.study.loading import load_study
from tests.support import small_study


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_region_does_not_depend_on_the_others(noise):
    study = small_study()
    study["data"]["simulate"]["noise"] = noise
    together = observe(load_study(study)).series
    assert together["B"]["deaths"][-1] > 1.5 * together["A"]["deaths"][-1]
    for region in study["regions"][:2]:
        (alone,) = observe(load_study(study | {"regions": [region]})).series.values()
        np.testing.assert_array_equal(alone["deaths"], together[region["code"]]["deaths"])


def test_a_region_without_its_truth_is_refused_only_when_asked_for():
    study = small_study()
    del study["regions"][1]["truth"]
    assert list(observe(load_study(study), regions="A").series) == ["A"]
    with pytest.raises(InputError, match="Simulating B needs I0"):
        observe(load_study(study))
