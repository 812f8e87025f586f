"""How far a store is, and whether what it holds is intact."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.messages import duration
from episweep.storage import analyses
from episweep.storage.claim import last_run
from episweep.storage.encoding import METADATA, from_json
from episweep.storage.layout import INVALID
from episweep.storage.reader import Reader
from episweep.storage.shards import Shards, is_done
from episweep.study.regions import Regions

if TYPE_CHECKING:
    import pandas as pd


def status_table(reader: Reader, regions: Regions, verify: bool) -> "pd.DataFrame":
    import pandas as pd

    listed = from_json(reader.files.read(METADATA)).get("consolidated_metadata") or {}
    chosen = reader.shards(regions)
    analysis_faults = defaultdict(list)
    for code, key in analyses.faults(
        reader.files, (shards.layout.region.code for shards in chosen)
    ):
        analysis_faults[code].append(f"{key} is corrupted")
    rows = [
        _region(
            reader,
            shards,
            verify,
            listed.get("metadata", {}),
            analysis_faults[shards.layout.region.code],
        )
        for shards in chosen
    ]
    nothing = dict.fromkeys(("points", "shards", "done", "damaged", "invalid"), 0)
    for code, why in reader.manifest.skipped.items() if regions is None else ():
        rows.append({"region": code, "state": "skipped", **nothing, "detail": why})
    table = pd.DataFrame(rows)
    table.attrs["run"] = last_run(reader.files)
    return table


def describe_run(run: dict[str, Any] | None) -> str:
    if not run:
        return "No run is going on."
    which = f"job {run['job']}" if run["job"] else f"process {run['pid']}"
    text = (
        f"The run on {run['host']} ({which}) is {'alive' if run['alive'] else 'dead'}. Its last "
        f"sign of life was {duration(run['seconds_silent'])} ago."
    )
    if not run["alive"]:
        return text
    if not run["rate"]:
        return f"{text} It has computed nothing yet, and may be waiting for workers."
    return (
        f"{text} It has done {100 * run['done'] // run['points']}%, at {run['rate']:,.0f} points a "
        f"second, with {duration(run['seconds_left'])} left."
    )


def _faults(shards: Shards, shard: int, row: Floats) -> list[str]:
    return list(shards.checksum_faults(shard, row))


def _region(
    reader: Reader, shards: Shards, verify: bool, listed: dict[str, Any], analysis_faults: list[str]
) -> dict[str, Any]:
    index = shards.index()
    layout = shards.layout
    done = np.flatnonzero(is_done(index)).tolist()
    faults = shards.ending_faults(index) | shards.size_faults(index)
    others = [faults.pop(None)] if None in faults and done else []
    faults.pop(None, None)
    if verify:
        by_shard = reader.map(_faults, ((shards, shard, index[shard]) for shard in done))
        faults = {
            shard: "; ".join(lines) for shard, lines in zip(done, by_shard, strict=True) if lines
        }
        others = list(shards.other_faults(index, listed)) if done else []
    if reader.manifest.damaged or not layout.is_described_by(listed):
        others.append(f"{METADATA} is corrupted")
    problems = [*others, *faults.values(), *analysis_faults]
    missing = len(index) - len(done)
    detail = problems[:5]
    if len(problems) > 5:
        detail.append(f"{len(problems) - 5} more")
    if missing:
        detail.append(f"{missing} shards are missing")
    state = "unfinished" if missing else "complete"
    invalid = None if layout.is_cut else int(np.nansum(index[:, INVALID]))
    return {
        "region": layout.region.code,
        "state": "damaged" if problems else state,
        "points": layout.lattice.size,
        "shards": len(index),
        "done": len(done) - len(faults),
        "damaged": len(faults),
        "invalid": invalid,
        "detail": "; ".join(detail),
    }
