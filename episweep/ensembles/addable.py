"""Whether an outcome counts people on one day, and so can be added over regions.

Such a count grows in step with the number of people. A share stays as it is.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from episweep.core.arrays import Floats
from episweep.cube.quantities import parse_quantity
from episweep.cube.windows import find_windows
from episweep.kernels.kernel import Kernel
from episweep.kernels.symbolic.system import symbols_of
from episweep.regions.files.vocabulary import Ratio
from episweep.storage.reader import Cube
from episweep.study.model.expressions import names_in
from episweep.study.schema import Study

_SCALES = np.array([1.0, 2.0, 3.0])
_MOST_PROBED = 60  # regions, which all have one model


def unit_of(
    cubes: Sequence[Cube], outcome: str, ratios: Mapping[str, Ratio]
) -> Literal["people"] | Ratio:
    """`ratios` are the observables whose reports are rates or shares."""
    expression = _on_one_day(cubes[0].study, outcome)
    return "other" if expression is None else _unit_of_expression(cubes, expression, ratios)


def _unit_of_expression(
    cubes: Sequence[Cube], expression: str, ratios: Mapping[str, Ratio]
) -> Literal["people"] | Ratio:
    study = cubes[0].study
    if expression in ratios:
        return ratios[expression]
    if not _counts_people(cubes, expression):
        return "other"
    # If a rate grows in step with the compartments, then those hold rates too.
    for name, ratio in ratios.items():
        if _counts_people(cubes, f"sum({name})" if study.model.shapes.dims(name) else name):
            return ratio
    return "people"


def is_number_of_people(cubes: Sequence[Cube], outcome: str, ratios: Mapping[str, Ratio]) -> bool:
    """Tell whether it counts people, on one day or at a peak."""
    study = cubes[0].study
    declared = study.model.outcomes.get(outcome) or find_windows(study, outcome).get(outcome)
    if declared and declared.kind == "peak":
        return _unit_of_expression(cubes, declared.expression, ratios) == "people"
    return unit_of(cubes, outcome, ratios) == "people"


def _on_one_day(study: Study, outcome: str) -> str | None:
    """Return it as an expression of the model; None for an error, a day or a peak."""
    model = study.model
    windows = find_windows(study, outcome)
    if outcome in windows and windows[outcome].kind != "peak":
        return windows[outcome].expression
    if outcome == "projected":
        return study.projected
    if outcome in model.outcomes and model.outcomes[outcome].kind == "final":
        return model.outcomes[outcome].expression
    used = names_in(parse_quantity(study, outcome))
    return outcome if used <= {*model.names, *model.observe} else None


def _counts_people(cubes: Sequence[Cube], expression: str) -> bool:
    if expression in ("t", *cubes[0].study.model.derived):
        return False
    probes = [_Probe(cube, expression) for cube in cubes[:_MOST_PROBED]]
    if not any(probe.grows_in_step() for probe in probes):
        return False
    return not any(probe.is_share() for probe in probes)


class _Probe:
    """An expression at the best fit's parameters and a random state, with people multiplied."""

    def __init__(self, cube: Cube, expression: str) -> None:
        self._kernel = Kernel(cube.study, cube.region)
        model = cube.study.model
        self._expression = expression
        rng = np.random.default_rng(0)
        self._state = {n: rng.uniform(1e3, 2e3, model.shapes.shape(n)) for n in model.state}
        everyone = sum(people.sum() for people in self._state.values())
        self._state["N"] = np.asarray(2 * everyone)
        self._point = cube.lattice.point(cube.best[1])

    def grows_in_step(self) -> bool:
        return any(_is_linear(self._scaled(names)) for names in ([], self._numbers_of_people()))

    def is_share(self) -> bool:
        """Tell whether it is a share, as `C / size` is if `size` is a number of people too."""
        people = self._numbers_of_people()

        def stays_the_same(names: list[str]) -> bool:
            values = self._scaled(names)
            return bool(np.ptp(values) <= 1e-9 * abs(values[0]))

        choices = [*([name] for name in people), people]
        return self.grows_in_step() and any(map(stays_the_same, choices))

    def _numbers_of_people(self) -> list[str]:
        """Return the inputs and parameters that are large enough to be numbers of people.

        A model has no units.
        """
        kernel = self._kernel
        constants = self._constants()
        likely = {*kernel.study.model.inputs, *symbols_of(list(kernel.system.initial.values()))}
        large = kernel.given["N"] / 10

        def is_large(name: str) -> bool:
            least = min(100, large) if name in likely else large
            return bool(np.sum(constants[name]) >= least)

        return list(filter(is_large, constants))

    def _constants(self) -> Mapping[str, Any]:
        """Return the parameters and the inputs, at the horizon."""
        end = self._kernel.end(self._point)
        return {name: end[name] for name in (*self._point, *end.model.inputs)}

    def _scaled(self, people: Collection[str]) -> Any:
        """Return the expression with the state, N and `people` once, twice and three times as
        large."""
        constants = self._constants()
        sizes = self._state | {name: constants[name] for name in people}
        scaled = {name: np.multiply.outer(_SCALES, size) for name, size in sizes.items()}
        return np.broadcast_to(self._kernel.end({**constants, **scaled})(self._expression), 3)


def _is_linear(values: Floats) -> bool:
    first, second = np.diff(values)
    return abs(first) > 1e-9 * abs(values[0]) and math.isclose(first, second, rel_tol=1e-6)
