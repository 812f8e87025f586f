"""The `loss` section of a study."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, assert_never

from pydantic import Field, TypeAdapter, WrapValidator, model_validator

from episweep.study.base import Misplaced, Positive, Schema
from episweep.study.model.strata import base_of

LossName = Literal[
    "weighted-relative",
    "least-squares",
    "normalised-least-squares",
    "logarithmic",
    "poisson",
    "negative-binomial",
    "likelihood",
]
Weights = Literal["time", "time-squared", "uniform"]
ComparedValues = Literal["cumulative", "new", "daily", "mean"]
NoiseName = Literal["poisson", "negative-binomial", "binomial", "normal", "lognormal", "beta"]


def _spread_key(distribution: NoiseName) -> str | None:
    """Return the key of a distribution's second parameter.

    With `trials`, the model gives a probability.
    """
    match distribution:
        case "poisson":
            return None
        case "negative-binomial" | "beta":
            return "dispersion"
        case "binomial":
            return "trials"
        case "normal" | "lognormal":
            return "sd"
    assert_never(distribution)


class Likelihood(Schema):
    """How one series scatters around its observable."""

    distribution: NoiseName
    dispersion: str | None = None
    sd: str | None = None
    trials: str | None = None
    values: ComparedValues | None = None
    weekday: bool | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        value = value if isinstance(value, Mapping) else {"distribution": value}
        return (
            {**value, "distribution": "lognormal"}
            if value.get("distribution") == "log-normal"
            else value
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("dispersion", "sd", "trials"):
            needed = key == self.spread_key
            if needed == (getattr(self, key) is None):
                remedy = (
                    "needs it: a number, or a parameter" if needed else "has none. Remove the key"
                )
                raise Misplaced((key,), f"{self.distribution} {remedy}.")
        if self.distribution == "beta" and self.values in ("new", "daily"):
            raise Misplaced(("values",), "a share does not add up over time. Write `mean`.")
        if self.weekday and self.trials:
            raise Misplaced(
                ("weekday",), "a weekday changes a binomial's trials too. Remove the key."
            )
        return self

    @property
    def of_counts(self) -> bool:
        return self.distribution in ("poisson", "negative-binomial", "binomial")

    @property
    def of_shares(self) -> bool:
        """Whether its observable is a probability or a share, and so lies between 0 and 1."""
        return self.distribution in ("binomial", "beta")

    @property
    def spread_key(self) -> str | None:
        return _spread_key(self.distribution)

    @property
    def spread(self) -> str | None:
        """The expression of its dispersion, sd or trials."""
        return self.dispersion or self.sd or self.trials


def _weight_or_likelihood(value: Any, _: Any) -> Any:
    """Validate as one or the other by its form, so that a mistake gets one message, not two."""
    if isinstance(value, Mapping | Likelihood) or str(value)[:1].isalpha():
        return Likelihood.model_validate(value)
    return TypeAdapter(Annotated[Positive, Field(allow_inf_nan=False)]).validate_python(value)


class Loss(Schema):
    name: LossName = "weighted-relative"
    weights: Weights | None = None
    denominator: Literal["model", "observed"] | None = None
    dispersion: Positive | None = None
    values: ComparedValues = "cumulative"
    observables: dict[str, Annotated[float | Likelihood, WrapValidator(_weight_or_likelihood)]] = (
        Field(default_factory=dict)
    )

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return {"name": value}
        names = value.get("observables")
        if isinstance(names, str | list):
            listed = [names] if isinstance(names, str) else names
            return {**value, "observables": dict.fromkeys(map(str, listed), 1.0)}
        return value

    @property
    def is_likelihood(self) -> bool:
        return self.name == "likelihood"

    @property
    def likelihoods(self) -> dict[str, Likelihood]:
        return {name: x for name, x in self.observables.items() if isinstance(x, Likelihood)}

    def likelihood_of(self, name: str) -> Likelihood | None:
        return self.likelihoods.get(base_of(name))

    def by_weekday(self, name: str) -> bool:
        likelihood = self.likelihood_of(name)
        return bool(likelihood and likelihood.weekday)

    def of_new_counts(self, name: str) -> bool:
        """Say whether the rise since the report before is compared. A probability has no rise."""
        likelihood = self.likelihood_of(name)
        if likelihood and likelihood.of_shares:
            return False
        return self._values_of(name) in ("new", "daily")

    def of_mean_level(self, name: str) -> bool:
        """Say whether a level's mean over each report's period is compared."""
        return self._values_of(name) == "mean"

    def _values_of(self, name: str) -> ComparedValues:
        likelihood = self.likelihood_of(name)
        return (likelihood and likelihood.values) or self.values

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        if self.denominator and self.name != "weighted-relative":
            raise Misplaced(("denominator",), "only weighted-relative has one. Remove the key.")
        if (self.dispersion is None) == (self.name == "negative-binomial"):
            raise Misplaced(
                ("dispersion",),
                "negative-binomial, and no other loss, takes a dispersion k, such as 10 "
                "(variance = mean + mean² / k).",
            )
        if self.is_likelihood and self.weights:
            raise Misplaced(("weights",), "a likelihood counts every report once. Remove the key.")
        if self.is_likelihood and len(self.likelihoods) < max(len(self.observables), 1):
            raise Misplaced(
                ("observables",),
                "give each series a distribution, such as "
                "`observables: {cases: {distribution: poisson, values: new}}`.",
            )
        if self.likelihoods and not self.is_likelihood:
            raise Misplaced(
                ("name",), "only a likelihood has distributions. Write `name: likelihood`."
            )
        return self
