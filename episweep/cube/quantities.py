"""What can be asked of a point, and conditions on that."""

import ast
import re
from collections.abc import Mapping

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError, suggest
from episweep.cube.windows import Window, find_windows, window_values
from episweep.kernels.kernel import Kernel
from episweep.storage.layout import RegionLayout
from episweep.study.model.evaluation import Overlaid, evaluate
from episweep.study.model.expressions import names_in
from episweep.study.schema import Study
from episweep.study.stochastic import RUN


def quantities(study: Study) -> list[str]:
    """Return what can be asked of a point. The state and observables are those at the horizon."""
    model = study.model
    names = ["projected", *model.outcomes, *model.observe, *model.names, *model.derived]
    names += [name for name in study.columns if name.isidentifier()]
    names += [RUN] if study.epidemics else []
    return list(dict.fromkeys(["error", *names]))


def parse_quantity(study: Study, text: str) -> ast.expr:
    """Parse an expression of quantities.

    In the tree, a window is a name: the text that writes it.
    """
    study.check_population_for(text)
    days = [name for name in study.model.outcomes if is_day(study, name)]
    # Python would take `R[2024-10-06]` for a subtraction, and cannot read `risk[65+]`.
    hidden = [*find_windows(study, text), *_cells_in(study, text)]
    aliases = {f"_hidden_{i}": written for i, written in enumerate(hidden)}
    for alias, written in aliases.items():
        text = re.sub(rf"\b{re.escape(written)}", alias, text)
    known = [*quantities(study), *aliases]
    tree = study.model.shapes.parse(text, known, study.start, days, fits=())
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = aliases.get(node.id, node.id)
    return tree


def is_day(study: Study, name: str) -> bool:
    return name in study.model.outcomes and study.model.outcomes[name].kind.endswith("_day")


def is_condition(study: Study, text: str) -> bool:
    match parse_quantity(study, text):
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
            return True
    return False


def windows_in(study: Study, tree: ast.expr) -> dict[str, Window]:
    return find_windows(study, " ".join(sorted(names_in(tree))))


def values_at(kernel: Kernel, points: Mapping[str, Floats], *texts: str) -> list[Floats]:
    """Run the points again, and return each of these quantities at all of them."""
    end = kernel.at_horizon(points)
    windows = window_values(kernel, points, find_windows(kernel.study, " ".join(texts)))
    known = Overlaid(windows, end)
    values = [evaluate(parse_quantity(kernel.study, text), known) for text in texts]
    return [np.broadcast_to(value, end["error"].shape) for value in values]


def errors_where(kernel: Kernel, points: Mapping[str, Floats], where: str | None) -> Floats:
    """Return each point's error, or inf where the condition fails."""
    errors, holds = values_at(kernel, points, "error", where or "1")
    return np.where(holds != 0, errors, np.inf)


def _cells_in(study: Study, text: str) -> list[str]:
    """Return the values of walks and of parameters with strata that `text` names as their
    columns do."""
    cells = []
    for cell, name in re.findall(r"((\w+)\[[^]]*\])", text):
        known = study.cells.get(name, ())
        if cell in known:
            cells.append(cell)
        elif name in study.walks:
            raise InputError(
                f"{name} has no value {cell}. Each is named by the first day that it holds. "
                f"{suggest(cell, known)}"
            )
    return cells


def in_stored_precision(tree: ast.expr, layout: RegionLayout) -> ast.expr:
    """Round both sides of each comparison with a float32 array, as xarray would."""
    model = layout.study.model
    rounded = model.depending_on([n for n, x in layout.arrays.items() if x.dtype == "float32"])
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and names_in(node) & rounded:
            node.left, *node.comparators = map(_to_float32, [node.left, *node.comparators])
    return tree


def _to_float32(node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("float32"), [node], [])


def names_in_condition(study: Study, where: str | None) -> set[str]:
    return names_in(parse_quantity(study, where or "1"))


def split_condition(study: Study, where: str | None) -> tuple[list[ast.expr], list[ast.expr]]:
    """Return its parts between `and`: those that choose values of axes, and those on what chance
    decides, as it does a drawn parameter."""
    model = study.model
    chosen = {*model.constants, *study.all_cells, RUN} - {*model.outcomes, *model.observe}
    chosen -= model.depending_on(study.drawn)
    chosen -= {cell for name in study.drawn for cell in study.cells[name]}
    if not study.drawn and "R0" in model.derived:
        chosen.add("R0")
    waiting = [parse_quantity(study, where)] if where else []
    parts = []
    while waiting:
        tree = waiting.pop()
        if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And):
            waiting += tree.values
        else:
            parts.append(tree)
    given = [tree for tree in parts if names_in(tree) <= chosen]
    return given, [tree for tree in parts if tree not in given]


def condition_at(values: Mapping[str, float], where: str | None = None) -> str:
    """Return the condition that some parameters have exactly these values, and that `where`
    holds."""
    tests = [f"{name} == {float(value)!r}" for name, value in values.items()]
    return " and ".join([*tests, f"({where or 1})"])
