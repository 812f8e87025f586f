"""What every method is given: the rounds to forecast, and where to do it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from distributed import Client

from episweep.core.checkpoints import Journal
from episweep.core.parallel import map_in_order
from episweep.ensembles.ensemble import Ensemble
from episweep.forecasting.archive import Archive
from episweep.forecasting.methods.rescaled import Constants
from episweep.forecasting.rounds import Round

T = TypeVar("T")


class Fit(NamedTuple):
    """A region's posterior."""

    ensemble: Ensemble
    converged: bool


class Fitting(NamedTuple):
    """Where the method `posterior` gets its fits."""

    saved: Mapping[str, Fit] | None = None  # those of a run, by region
    as_a_run: bool = False  # otherwise it samples: as a run would, or just enough for a forecast
    of_all_data: bool = False  # and not of what was known at the round's origin


@dataclass(frozen=True)
class Work:
    rounds: Sequence[Round]
    codes: Sequence[str]  # the regions that are wanted
    archive: Archive
    constants: Sequence[Constants] | None
    client: Client | None
    journal: Journal | None  # from which a stopped backtest resumes
    fitting: Fitting

    def map(
        self,
        function: Callable[..., T],
        calls: Iterable[tuple[Any, ...]],
        processes: bool = False,
    ) -> Iterator[T]:
        journal = self.journal.part(function.__name__) if self.journal else None
        return map_in_order(function, calls, self.client, processes, journal)

    def wanted_in(self, planned: Round) -> list[str]:
        return [code for code in self.codes if code in planned.panel.codes]
