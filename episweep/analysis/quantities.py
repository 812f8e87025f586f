"""What can be asked of a point, and conditions on that."""

import ast
import re
from collections.abc import Mapping
from typing import Any

from episweep.errors import InputError, suggest
from episweep.kernels.numeric.evaluate import Namespace
from episweep.storage.layout import RegionLayout
from episweep.study.evaluation import evaluate
from episweep.study.expressions import names_in
from episweep.study.schema import Study, require_data
from episweep.study.stochastic import RUN


def quantities(study: Study) -> list[str]:
    """What can be asked of a point. The state and observables are those at the horizon."""
    model = study.model
    names = ["projected", *model.outcomes, *model.observe, *model.names, *model.derived]
    names += [name for name in study.columns if name.isidentifier()]
    names += [RUN] if study.epidemics else []
    return list(dict.fromkeys(["error", *names]))


def check_quantity(study: Study, name: str) -> None:
    if not _cells_in(study, name):
        study.model.check_single(name, quantities(study), "outcome")
    try:
        used = names_in(parse_quantity(study, name))
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    if "error" in used:
        require_data(study, "The outcome `error`")


def parse_quantity(study: Study, text: str) -> ast.expr:
    days = [name for name, outcome in study.model.outcomes.items() if outcome.kind.endswith("_day")]
    # Python would take `R[2024-10-06]` for a subtraction, and cannot read `risk[65+]`.
    aliases = {f"_cell_{i}": cell for i, cell in enumerate(_cells_in(study, text))}
    for alias, cell in aliases.items():
        text = re.sub(rf"\b{re.escape(cell)}", alias, text)
    tree = study.model.shapes.parse(
        text, [*quantities(study), *aliases], study.start, days, fits=()
    )
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = aliases.get(node.id, node.id)
    return tree


def _cells_in(study: Study, text: str) -> list[str]:
    """The values of walks and of parameters with strata that `text` names as their columns do."""
    found = []
    for cell, name in re.findall(r"((\w+)\[[^]]*\])", text):
        known = study.cells.get(name, ())
        if cell in known:
            found.append(cell)
        elif name in study.walks:
            raise InputError(
                f"{name} has no value {cell}. Each is named by the first day that it holds. "
                f"{suggest(cell, known)}"
            )
    return found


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


def check_condition(study: Study, where: str | None) -> None:
    try:
        used = names_in_condition(study, where)
    except ValueError as error:
        raise InputError(f"where: {error}") from None
    if "error" in used:
        require_data(study, "A condition on `error`")


def names_in_condition(study: Study, where: str | None) -> set[str]:
    return names_in(parse_quantity(study, where or "1"))


def split_condition(study: Study, where: str | None) -> tuple[list[ast.expr], list[ast.expr]]:
    """Its parts between `and`: those that choose parameters, and those on what happens."""
    model = study.model
    chosen = {*model.constants, *study.columns, RUN, "R0"} - {*model.outcomes, *model.observe}
    waiting, parts = [parse_quantity(study, where)] if where else [], []
    while waiting:
        tree = waiting.pop()
        if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And):
            waiting += tree.values
        else:
            parts.append(tree)
    given = [tree for tree in parts if names_in(tree) <= chosen]
    return given, [tree for tree in parts if tree not in given]


def condition_at(values: Mapping[str, float], where: str | None = None) -> str:
    """The condition that some parameters have exactly these values, and that `where` holds."""
    tests = [f"{name} == {float(value)!r}" for name, value in values.items()]
    return " and ".join([*tests, f"({where or 1})"])


def holds(study: Study, where: str | None, end: Namespace) -> Any:
    """Whether the condition holds at points that were run to the horizon again."""
    return evaluate(parse_quantity(study, where or "1"), end) != 0
