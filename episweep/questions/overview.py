"""What a store holds, at a glance: its progress, and a summary for the prompt or a notebook."""

from html import escape
from typing import TYPE_CHECKING

from episweep.checks.caveats import simulated_label
from episweep.checks.opening import open_for
from episweep.core.errors import listing
from episweep.core.options import documented
from episweep.core.tables import readable
from episweep.storage.layout import BEST_ERROR
from episweep.storage.reader import Reader, StoreLike
from episweep.storage.shards import is_done
from episweep.storage.status import status_table
from episweep.study.model.strata import base_of
from episweep.study.regions import Regions

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 25


@documented
def status(store: StoreLike, *, regions: Regions = None, verify: bool = False) -> "pd.DataFrame":
    """Progress by region, also while a run is going on.

    Args:
        verify: Also read every chunk against its checksum. Missing and truncated chunks always
            show.

    Returns:
        The columns region, state (complete, unfinished, damaged or skipped), points, shards, done
        and damaged (shards), invalid (points; unknown with `keep`) and detail. If a run has claimed
        the store, `attrs["run"]` holds alive, host, pid, job, seconds_silent, done and points, rate
        (points a second) and seconds_left; otherwise it is None.
    """
    return status_table(open_for("status", store), regions, verify)


def _facts(reader: Reader) -> dict[str, str]:
    study = reader.study
    layouts = reader.manifest.layouts.values()
    swept = dict.fromkeys(base_of(name) for layout in layouts for name in layout.lattice.swept)
    fitted = f"{listing(study.fitted)} by {study.loss.name} error{simulated_label(study)}"
    points = sum(layout.lattice.size for layout in layouts)
    facts = {
        "store": reader.files.location,
        "model": study.model.name,
        "fitted": "nothing: the study has no data" if study.without_data else fitted,
        "swept": f"{listing(swept) or 'nothing'}: {points:,} points",
        "regions": listing(reader.manifest.layouts, _MOST_ROWS),
    }
    if reader.manifest.skipped:
        facts["not fitted"] = listing(reader.manifest.skipped)
    return facts


def as_text(reader: Reader) -> str:
    lines = (f"  {name + ':':<12}{text}" for name, text in _facts(reader).items())
    return "\n".join([f"<episweep results of {reader.study.name}>", *lines])


def as_html(reader: Reader) -> str:
    def row(tag: str, *cells: object) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(readable(cell))}</{tag}>' for cell in cells)}</tr>"

    regions = [row("th", "region", "population", "points", "least error")]
    for shards in reader.shards()[:_MOST_ROWS]:
        index = shards.index()
        region = shards.layout.region
        least = index[:, BEST_ERROR].min() if is_done(index).all() else "unfinished"
        least = "" if reader.study.without_data and is_done(index).all() else least
        regions.append(
            row("td", region.label, region.population, shards.layout.lattice.size, least)
        )
    facts = "".join(row("td", *fact) for fact in _facts(reader).items())
    return (
        f"<div><b>episweep results of {escape(reader.study.name)}</b>"
        f"<table>{facts}</table><table>{''.join(regions)}</table></div>"
    )
