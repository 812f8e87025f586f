"""Writing out what a model means, where that is not what its formulas would compute."""

from episweep.kernels.numeric.accruals import with_accruals
from episweep.kernels.numeric.counters import with_tallies
from episweep.study.schema import Study


def as_meant(study: Study) -> Study:
    """Every new run begins with this. A stored study does not, and so keeps its results."""
    return with_accruals(with_tallies(study))
