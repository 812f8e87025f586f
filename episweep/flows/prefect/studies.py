"""The study that a form asks for: a chosen one, or one that is written for pasted data."""

import hashlib
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import locket

from episweep.core.errors import InputError
from episweep.core.messages import counted
from episweep.core.options import Option
from episweep.flows.prefect import form, support
from episweep.regions.observations import observe
from episweep.scaffold.init import init
from episweep.study.document import parse_document
from episweep.study.loading import load_study, revise
from episweep.study.schema import Study
from episweep.study.sources import Source

FIELDS = {
    "generation": Option(
        help="For pasted data: the mean and the sd of the days from one infection to those that it "
        "causes, such as 4,2. Default: unknown, which widens the interval of R."
    ),
    "delay": Option(
        help="For pasted data: the mean and the sd of the days from an infection to its report, "
        "such as 8,4. Default: two days, so that R is dated by the reports."
    ),
    "keys": Option(
        help="Keys to change in the study or in how its data is read, one on a line, such as "
        "`counts: new` or `start: 2025-01-01`. Messages name such keys in backticks."
    ),
}
_MOST_NAMED = 3  # regions, in the name of a written study


@dataclass(frozen=True)
class StudyFields:
    study: str  # empty if none was chosen
    data: str
    generation: str
    delay: str
    keys: str

    @classmethod
    def of(cls, study: str, fields: Mapping[str, Any]) -> "StudyFields":
        return cls(study.strip(), fields["data"], *(fields[name].strip() for name in FIELDS))

    @property
    def is_written(self) -> bool:
        return form.is_pasted(self.data) and not self.study

    @property
    def wants_renewal(self) -> bool:
        return bool(self.generation or self.delay)

    def load(self, posterior: bool) -> Study:
        """`posterior` chooses the kind of study that is written for a paste."""
        if self.wants_renewal and not self.is_written:
            raise InputError(
                "'generation' and 'delay' are for the study that is written for pasted data. Leave "
                "them empty, and change a study of your own with 'keys'."
            )
        keys = parse_document(self.keys + "\n", "the field 'keys'").data if self.keys else {}
        of_data = {name: x for name, x in keys.items() if name in Source.model_fields}
        of_study = {name: x for name, x in keys.items() if name not in of_data}
        if self.is_written:
            populations = support.anchored(str(of_study.pop("populations", "")))
            study = self._written(posterior or self.wants_renewal, of_data, populations)
            return _changed(study, {}, of_study)
        return _changed(load_study(self.study, folder=support.home()), of_data, of_study)

    def _written(self, posterior: bool, reading: dict[str, Any], populations: str | None) -> Study:
        """Return the study of `init`, which is kept beside the paste."""
        pasted = Path(str(form.data_file(self.data)))
        asked = repr((astuple(self), posterior)).encode(errors="replace")
        folder = pasted.with_name(f"study-{hashlib.sha256(asked).hexdigest()[:10]}")
        with locket.lock_file(str(pasted.with_name("study.lock"))):
            if not (folder / "study.yaml").exists():
                init(
                    folder,
                    data=pasted,
                    populations=populations,
                    posterior=posterior,
                    generation=self.generation or None,
                    delay=self.delay or None,
                    **reading,
                )
        study = load_study(folder)
        return revise(study, name=_name_for(study))


def _name_for(study: Study) -> str:
    """Name it by what it counts and where, as next week's paste will be too."""
    codes = [region.code for region in observe(study).study.regions]
    if codes == ["all"]:
        return study.main
    where = ", ".join(sorted(codes))
    if len(codes) > _MOST_NAMED:
        where = counted(len(codes), "region")
    return f"{study.main} in {where}"[:100]


def _changed(study: Study, of_data: Mapping[str, Any], of_study: Mapping[str, Any]) -> Study:
    """A key that holds others, such as `parameters`, keeps those that are not named."""
    if not of_data and not of_study:
        return study
    keys = study.to_dict()
    if of_data:
        keys["data"] = [source | of_data for source in keys.get("data") or [{}]]
    if "horizon" in of_study:
        keys = {name: x for name, x in keys.items() if name not in ("ahead", "behind")}
    for name, value in of_study.items():
        is_nested = isinstance(value, dict) and isinstance(keys.get(name), dict)
        keys[name] = keys[name] | value if is_nested else value
    return load_study(keys, folder=support.home())
