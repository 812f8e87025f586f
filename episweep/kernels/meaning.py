"""Writing out what a study means, where that is not what its keys and formulas would compute."""

from episweep.core.errors import InputError, listing
from episweep.kernels.numeric.accruals import with_accruals
from episweep.kernels.numeric.counters import with_tallies
from episweep.study.loading import revise
from episweep.study.regions import Region
from episweep.study.schema import Study
from episweep.study.space.axes import Axis


def as_meant(study: Study) -> Study:
    """Return the study with its meaning written out.

    Every new run begins with this. A stored study does not, and so keeps its results.
    """
    return with_accruals(with_tallies(_with_priors_drawn(study)))


def unused_priors(study: Study) -> list[str]:
    """Return the parameters that have a prior, and yet one value in every region."""
    regions = [study.axes(region) for region in study.regions or [Region(code="any")]]

    def is_swept(name: str) -> bool:
        return any(axes[name].swept for axes in regions)

    return [name for name in study.priors if not is_swept(name)]


def _with_priors_drawn(study: Study) -> Study:
    """A parameter that has only a prior is drawn from it, and does not keep the model's default."""
    names = unused_priors(study)
    stated = set(study.parameters).union(*(region.parameters for region in study.regions))
    if fixed := stated.intersection(names):
        raise InputError(
            f"{listing(sorted(fixed))} has both a prior and a fixed value. To estimate it, remove "
            "it from `parameters`. To hold it, remove it from `priors`."
        )
    if not names:
        return study
    drawn = {name: Axis.model_validate(study.priors[name]) for name in names}
    others = {name: prior for name, prior in study.priors.items() if name not in names}
    return revise(study, parameters=study.parameters | drawn, priors=others)
