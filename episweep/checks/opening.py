"""Opening a store for a question, so that commands, Python and Prefect refuse and warn alike."""

from episweep.checks import sweeps
from episweep.checks.caveats import about_data
from episweep.checks.needs import require
from episweep.core.errors import InputError
from episweep.core.messages import warn
from episweep.cube.accepted import Accepted
from episweep.cube.quantities import parse_quantity, quantities
from episweep.storage.reader import Reader, StoreLike
from episweep.study.model.expressions import names_in
from episweep.study.regions import Regions
from episweep.study.schema import Study


def open_for(question: str, store: StoreLike | Reader) -> Reader:
    """Open a store, refuse a question that does not suit its study, and log its warnings.

    A caller that gives those itself, as a run does, passes a `Reader`.
    """
    reader = store if isinstance(store, Reader) else Reader(store)
    require(question, reader.study)
    if reader is not store:
        warn(about_data(reader))
    return reader


def points_for(
    question: str, store: StoreLike | Reader, regions: Regions, where: str | None = None
) -> list[Accepted]:
    """Return all the points of each region at which `where` holds."""
    reader = open_for(question, store)
    if where:
        check_quantity(reader.study, where, "where")
    sets = [Accepted(reader, cube, where=where) for cube in reader.cubes(regions)]
    if reader.study.without_data and reader is not store:  # invalid points bias every answer
        warn(sweeps.findings(sets))
    return sets


def check_quantity(study: Study, text: str, label: str | None = None) -> None:
    """Refuse what cannot be asked of a point. `label` leads the message, in place of the text."""
    if text.isidentifier() and not label:
        study.model.check_single(text, quantities(study), "outcome")
    try:
        used = names_in(parse_quantity(study, text))
    except ValueError as error:
        raise InputError(f"{label or text}: {error}") from None
    if "error" in used:
        require("error", study)
