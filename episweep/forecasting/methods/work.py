"""What every method is given: the rounds to forecast, and where to do it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from distributed import Client

from episweep.core.checkpoints import Journal
from episweep.core.parallel import map_in_order
from episweep.forecasting.archive import Archive
from episweep.forecasting.methods.rescaled import Constants
from episweep.forecasting.rounds import Round

T = TypeVar("T")


@dataclass(frozen=True)
class Work:
    rounds: Sequence[Round]
    codes: Sequence[str]  # the regions that are wanted
    archive: Archive
    constants: Sequence[Constants] | None
    client: Client | None
    journal: Journal | None  # from which a stopped backtest resumes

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
