"""Other models' forecasts or scores, set beside a backtest's."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from episweep.core.errors import InputError, listing
from episweep.core.front_end import option
from episweep.forecasting.hubs.tasks import ROLES
from episweep.forecasting.scores import score
from episweep.study.loading import PathLike
from episweep.study.schema import Study

if TYPE_CHECKING:
    import pandas as pd

_TASK = ["origin", "region", "horizon"]
_GIVEN = ["reference_date", "location", "horizon"]


def compared(
    scores: "pd.DataFrame", paths: Sequence[PathLike], study: Study, target: str
) -> "pd.DataFrame":
    """Return all models' scores, on the tasks that the others have; against their baseline, if
    any."""
    import pandas as pd

    tasks = scores.drop_duplicates(_TASK)[[*_TASK, "observed"]]
    tables = [_scores(file, study, target, tasks) for path in paths for file in _files(path)]
    others = pd.concat([x for x in tables if len(x)] or tables).drop_duplicates(["method", *_TASK])
    if others.empty:
        raise InputError(
            f"{listing(paths, 3)} has no forecast of '{target}' for these rounds and locations. "
            f"Check {option('--compare')}, {option('--from')} and {option('--to')}."
        )
    clash = others.method.isin(set(scores.method))
    others["method"] = others.method.mask(clash, others.method + " (compared)")
    their_baseline = others[others.method.str.lower().str.endswith("baseline")].drop_duplicates(
        _TASK
    )
    baseline = (
        their_baseline.assign(baseline=their_baseline.wis)
        if len(their_baseline)
        else scores.merge(others[_TASK])
    )
    both = pd.concat([scores.drop(columns="baseline"), others])
    return both.merge(baseline.drop_duplicates(_TASK)[[*_TASK, "baseline"]])


def _files(given: PathLike) -> list[Path]:
    path = Path(given).expanduser()
    in_folder = sorted([*path.rglob("*.csv"), *path.rglob("*.parquet")]) if path.is_dir() else []
    return in_folder or [path]


def _with_usual_columns(table: "pd.DataFrame", regions: Sequence[str]) -> "pd.DataFrame":
    """Rename a hub's columns, such as `origin_date`, and add the location if it has only one."""
    for column, role in ROLES.items():
        if role not in table:
            table = table.rename(columns={column: role})
    if "location" not in table and len(regions) == 1:
        table = table.assign(location=regions[0])
    return table


def _scores(file: Path, study: Study, target: str, tasks: "pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    try:
        parquet = file.suffix.lower() == ".parquet"
        table = pd.read_parquet(file) if parquet else pd.read_csv(file, dtype={"location": str})
        table = _with_usual_columns(table, tasks.region.unique().tolist())
        if "output_type" in table:
            table = table[table.output_type == "quantile"]
        if "target" in table:
            table = table[table.target == target]
        days = pd.to_datetime(table.reference_date) - pd.Timestamp(study.start)
        keys = {"origin": days.dt.days, "region": table.location, "horizon": table.horizon}
        table = table.drop(columns=_GIVEN).assign(**keys)
        if "output_type" not in table:  # a column of scores for each model
            models = list(table.drop(columns=_TASK).select_dtypes("number"))
            return table.melt(_TASK, models, "method", "wis").dropna().merge(tasks)
        table = table.astype({"output_type_id": float, "value": float}).merge(tasks)
    except (OSError, ValueError, KeyError, AttributeError) as error:
        raise InputError(
            f"Cannot compare with {file}: {error}. Give a file in the hub's format, or one with "
            f"{listing(_GIVEN)} and a column of scores for each model."
        ) from None
    name = re.sub(r"^\d{4}-\d\d-\d\d-", "", file.stem)
    rows = []
    for task, quantiles in table.sort_values("output_type_id").groupby(_TASK):
        levels = quantiles.output_type_id.to_numpy()
        scores = score(levels, quantiles.value.to_numpy(), quantiles.observed.iloc[0])
        rows.append({"method": name, **dict(zip(_TASK, task, strict=True)), **scores})
    return pd.DataFrame(rows) if rows else pd.DataFrame(columns=["method", *_TASK, "wis"])
