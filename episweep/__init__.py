"""Calibrate compartmental epidemic models by sweeping a whole parameter lattice.

The names in `__all__` are the public API. Each is imported on first use, so that the command line
starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from episweep._version import __version__
from episweep.errors import EpisweepError, IncompleteStoreError, InputError

if TYPE_CHECKING:
    from episweep.analysis.aggregation import aggregate
    from episweep.analysis.fits import best
    from episweep.analysis.overview import status
    from episweep.analysis.queries import query
    from episweep.analysis.refinement import refine
    from episweep.analysis.scenarios import scenarios
    from episweep.analysis.sensitivity import sensitivity
    from episweep.analysis.trajectories import simulate
    from episweep.flows.forecasts import backtest, forecast
    from episweep.flows.planning import plan
    from episweep.flows.prefect.serving import serve
    from episweep.flows.running import run
    from episweep.flows.submission import submit
    from episweep.inference.comparison import compare
    from episweep.inference.intervals import intervals
    from episweep.inference.posteriors import posterior
    from episweep.regions.inspection import read_data
    from episweep.regions.scaffold import init
    from episweep.report import plots
    from episweep.report.page import write_report
    from episweep.results import Results
    from episweep.results import open_results as open
    from episweep.study.loading import load_study
    from episweep.study.schema import Study

_HOMES = {
    "Results": "results",
    "Study": "study.schema",
    "aggregate": "analysis.aggregation",
    "backtest": "flows.forecasts",
    "best": "analysis.fits",
    "compare": "inference.comparison",
    "forecast": "flows.forecasts",
    "init": "regions.scaffold",
    "intervals": "inference.intervals",
    "load_study": "study.loading",
    "open": "results",
    "plan": "flows.planning",
    "plots": "report.plots",
    "posterior": "inference.posteriors",
    "query": "analysis.queries",
    "read_data": "regions.inspection",
    "refine": "analysis.refinement",
    "run": "flows.running",
    "scenarios": "analysis.scenarios",
    "sensitivity": "analysis.sensitivity",
    "serve": "flows.prefect.serving",
    "simulate": "analysis.trajectories",
    "status": "analysis.overview",
    "submit": "flows.submission",
    "write_report": "report.page",
}

__all__ = [
    "EpisweepError",
    "IncompleteStoreError",
    "InputError",
    "Results",
    "Study",
    "__version__",
    "aggregate",
    "backtest",
    "best",
    "compare",
    "forecast",
    "init",
    "intervals",
    "load_study",
    "open",
    "plan",
    "plots",
    "posterior",
    "query",
    "read_data",
    "refine",
    "run",
    "scenarios",
    "sensitivity",
    "serve",
    "simulate",
    "status",
    "submit",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'episweep' has no attribute '{name}'")
    module = import_module(f"episweep.{_HOMES[name]}")
    return (
        module if name == "plots" else getattr(module, "open_results" if name == "open" else name)
    )


def __dir__() -> list[str]:
    return __all__
