"""The conditions that matter to a study, and their chances."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import replace

from episweep.checks.opening import check_quantity
from episweep.core.tables import Row
from episweep.core.ticks import Tick
from episweep.cube.accepted import Accepted
from episweep.ensembles.ensemble import Ensemble
from episweep.kernels.numeric.moves import is_running_total
from episweep.questions import policies
from episweep.questions.queries import query_rows, threshold_rows
from episweep.study.regions import Region
from episweep.study.schema import Study
from episweep.study.thresholds import Threshold


def conditions_of(study: Study, region: Region) -> dict[str, str]:
    """Return the study's own by name. With chance, one more says that the outbreak is over."""
    conditions = dict(study.conditions)
    if not study.stochastic:
        return conditions
    model = study.model
    last = study.horizon if study.without_data else study.window(region)[-1]
    date = study.date(last)
    if model.infected:
        counts = [f"sum({name})" if model.shapes.dims(name) else name for name in model.infected]
        nobody = " + ".join(f"at({count}, {date})" for count in counts) + " == 0"
        conditions.setdefault(f"the outbreak is over by {_named(date)}", nobody)
    elif last < study.horizon and is_running_total(model, study.projected):
        end = study.date(study.horizon)
        none = f"new({study.projected}, {study.date(last + 1)}, {end}) == 0"
        conditions.setdefault(f"no further {study.main} come by {_named(end)}", none)
    return conditions


def _named(date: dt.date) -> str:
    return f"day {date}" if isinstance(date, Tick) else str(date)


def check_conditions(study: Study) -> None:
    for name, condition in study.conditions.items():
        check_quantity(study, condition, f"conditions.{name}")


def chance_rows(points: Accepted | Ensemble) -> list[Row]:
    """Return a row for each condition, and without data for each policy too.

    Draws, samples and runs give a `chance`. The points of a plain lattice give only a `share`.
    """
    if isinstance(points, Ensemble):
        conditions = conditions_of(points.study, points.kernel.region)
        return [
            {"region": points.code, "condition": name, "chance": len(points.where(x)) / len(points)}
            for name, x in conditions.items()
        ]
    cube = points.cube
    by = policies.groupings(cube.lattice)[0] if cube.study.without_data else ()
    rows = []
    for name, condition in conditions_of(cube.study, cube.region).items():
        named = {"region": cube.code, "condition": name}
        rows += [named | row for row in _by_policy(points, condition, by)]
    return rows


def _by_policy(accepted: Accepted, condition: str, by: Sequence[str]) -> list[Row]:
    threshold = [Threshold(accepted.epsilon)]
    meeting = query_rows(replace(accepted, where=condition), threshold, "projected", (), by)
    if "chance" in meeting[0]:
        answers = [{key: row[key] for key in ("chance", "chance_se")} for row in meeting]
    else:
        every = threshold_rows(accepted, threshold, "projected", (), by)
        answers = []
        for some, whole in zip(meeting, every, strict=True):
            share = some["count"] / whole["count"] if whole["count"] else math.nan
            answers.append({"share": share})
    names = [policies.policy_name({name: row[f"by_{name}"] for name in by}) for row in meeting]
    return [{"policy": name} | x if by else x for name, x in zip(names, answers, strict=True)]
