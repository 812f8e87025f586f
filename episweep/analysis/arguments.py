"""The arguments that many questions and plots share, described once."""

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_DESCRIPTIONS = {
    "store": "store: A store's folder or `s3://` address, or what `episweep.open` returns.",
    "regions": (
        'regions: Only these regions, by code or name: a list, or text such as `"MD,CT"`. Default: '
        "all."
    ),
    "region": "region: The region's code or name. It may be left out if the store has one region.",
    "where": 'where: Count only the points that meet this condition, such as `"R0 <= 5"`.',
    "epsilon": (
        'epsilon: The threshold: an error (`0.3`), a multiple of the best error (`"1.2x"`) or a '
        'share of the points (`"1%"`). Default: the study\'s first.'
    ),
    "epsilons": (
        'epsilon: One or more thresholds. `0.3` accepts errors below 0.3, `"1.2x"` those up to 1.2 '
        'times the best, and `"1%"` the best 1 % of the valid points. Default: the study\'s.'
    ),
    "outcome": (
        "outcome: What to summarise: `projected`, an outcome of the model, a parameter, or a "
        "compartment or observable at the horizon."
    ),
    "posterior": "posterior: Draw the kept posterior, in place of an accepted set.",
    "ax": "ax: The Matplotlib Axes to draw on. Default: a new figure.",
}


def shared_arguments(function: F) -> F:
    """Replace each line such as `{store}` in a docstring by that argument's description."""

    def described(line: re.Match[str]) -> str:
        indent, text = line[1], _DESCRIPTIONS[line[2]]
        return textwrap.fill(text, 100, initial_indent=indent, subsequent_indent=indent + "    ")

    function.__doc__ = re.sub(r"(?m)^( *)\{(\w+)\}$", described, function.__doc__ or "")
    return function
