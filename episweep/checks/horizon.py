"""Outcomes that the horizon cuts off, such as a peak that has not come by then."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from episweep.core.errors import listing
from episweep.kernels.numeric.evaluate import Namespace
from episweep.study.model.evaluation import evaluate
from episweep.study.schema import Study

OF_DRAWS = 0.01  # a smaller share of a posterior's draws moves no interval


def condition(study: Study, name: str) -> str | None:
    """Return the expression that is true where `name` is cut off; None if it cannot be."""
    outcome = study.model.outcomes.get(name)
    if outcome is None or outcome.kind == "final":
        return None
    if outcome.kind == "peak":  # the margin is for outcomes that are stored as float32
        return f"{name} != 0 and {name} - ({outcome.expression}) <= 1e-6 * abs({name})"
    return f"{name} >= t"


def is_cut_off(study: Study, name: str, end: Namespace) -> Any:
    """Tell whether an outcome is cut off, at each point of `end`, the model at the horizon."""
    text = condition(study, name)
    if text is None:
        return np.False_
    names = [*study.model.names, *study.model.observe, name]
    return evaluate(study.model.shapes.parse(text, names), end) != 0


def cut_off(study: Study, end: Namespace, share: float = 0) -> list[str]:
    """Return the outcomes that are cut off at more than this share of the points."""
    return [name for name in study.model.outcomes if is_cut_off(study, name, end).mean() > share]


def about_cut_off(names: Iterable[str], share: float | None = None) -> list[str]:
    """Return the warning, for `messages.by_text`.

    `share` is that of the points at which it happens.
    """
    names = list(names)
    if not names:
        return []
    verb, pronoun = ("reaches", "it") if len(names) == 1 else ("reach", "they")
    where = f" at {100 * share:.3g} % of the points" if share else ""
    return [
        f"{listing(names)} {verb} the horizon{where}, so {pronoun} may really be later or higher. "
        "Lengthen `horizon`."
    ]
