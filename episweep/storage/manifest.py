"""The root attributes: all that is needed to understand a store, and to tell it from another."""

import hashlib
import json
import math
import platform
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from episweep._version import __version__
from episweep.core.errors import IncompleteStoreError, InputError, brief
from episweep.core.front_end import command, option
from episweep.core.privacy import shareable_data
from episweep.core.ticks import now
from episweep.kernels.symbolic.system import System
from episweep.storage.descriptions import described
from episweep.storage.encoding import METADATA, from_json, group, in_zarr_order, to_json
from episweep.storage.files import Files
from episweep.storage.input_files import InputFiles
from episweep.storage.layout import RegionLayout
from episweep.storage.old.studies import may_switch_late, stored_study
from episweep.study.drawn_checks import hyperparameters
from episweep.study.schema import Study
from episweep.study.space.priors import parse_prior
from episweep.study.space.samples import Sobol, SobolPoints

if TYPE_CHECKING:
    from episweep.regions.observations import Observations

FORMAT_VERSION = 4
# Rises when a result is corrected and the format is not. Stores and kept analyses record it, so
# that what an earlier release wrote can be told; without a record it is 0.
REVISION = 2
# Rises when the solvers' operations change their order, and with it the last bits of a result.
ARITHMETIC = 1

_COPY = f"index/{METADATA}"  # a second copy, from which a damaged root is repaired
_UNREAD = ("path", "url", "sha256", "gaps")  # what the last changes shows in the observed series
_KEYS = ("created_by", "format_version", "study", "model", "data", "regions", "skipped", "versions")


@dataclass
class Manifest:
    study: Study
    data: dict[str, Any]  # the files' checksums, and what `Observations` says of them
    layouts: dict[str, RegionLayout] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)  # of each region's observed series
    notes: dict[str, list[str]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    damaged: bool = False
    format_version: int = FORMAT_VERSION
    arithmetic: dict[str, int] = field(default_factory=dict)  # of each region's shards

    @classmethod
    def of(cls, observations: "Observations", read: InputFiles | None = None) -> "Manifest":
        from importlib.metadata import version

        points = observations.study.sobol_points
        study = observations.study.with_sobol_points(points)
        system = System.of(observations.study)
        data: dict[str, Any] = {
            "sha256": observations.checksums,
            "simulated": study.simulated,
            "revision": REVISION,
            "made": now(),
        }
        data |= {
            key: getattr(observations, key)
            for key in ("levels", "choices", "warnings", "totals", "ratios", "periods")
        }
        if read and (read.paths or read.checksums):
            data["files"] = read.record()
        if points.by_name:
            data["sobol"] = points.as_numbers()
        token = digest([_meaning(study), observations.checksums])[:12]
        libraries = {name: version(name) for name in ("numpy", "llvmlite", "distributed")}
        layouts = {}
        for region in observations.regions:
            series = observations.series[region.code]
            layouts[region.code] = RegionLayout.plan(study, region, system, token, series)
        return cls(
            study=study,
            data=data,
            layouts=layouts,
            digests={code: observations.digest(code) for code in observations.series},
            notes=dict(observations.notes),
            skipped=dict(observations.skipped),
            versions={"episweep": __version__, "python": platform.python_version(), **libraries},
            arithmetic=dict.fromkeys(layouts, ARITHMETIC),
        )

    @property
    def revision(self) -> int:
        return int(self.data["revision"])

    @property
    def input_files(self) -> InputFiles:
        """The files that the study read. An older store does not know those of its inputs."""
        record = self.data.get("files") or {"paths": [], "sha256": self.data["sha256"]}
        return InputFiles.from_record(record).including([file.path for file in self.study.files])

    def changes_in(self, new: "Manifest") -> list[str]:
        """Say how `new`'s study or data files differ from this store's."""
        changes = list(_differences(_meaning(self.study), _meaning(new.study), ""))
        if self.data["sha256"] != new.data["sha256"]:
            was = _short_checksums(self)
            now = _short_checksums(new)
            changes.insert(0, f"the data file (checksum {was} in the store, {now} now)")
        if not changes and self.data.get("sobol") != new.data.get("sobol"):
            changes.append("the Sobol points, which this version of SciPy scrambles differently")
        return changes

    def basis(self, code: str, *keys: str) -> str:
        """Return a digest of all that a region's cube is computed from, and of these keys of the
        study."""
        study = self.study.model_dump(mode="json", include=set(keys))
        # Keys that format 4 has added must not change the digests of an older store.
        for holder, key in (("solver", "chosen"), ("model", "accrued"), ("model", "if_population")):
            if study.get(holder) and not study[holder][key]:
                del study[holder][key]
        for delay in study.get("model", {}).get("delays", {}).values():
            if not delay["days"]:
                del delay["days"]
        return digest([self.layouts[code].token, study])[:16]

    def joined(self, new: "Manifest") -> "Manifest":
        """`new`, with the regions that this store already has, laid out as they are."""
        layouts = new.layouts | self.layouts
        ordered = {r.code: layouts[r.code] for r in new.study.regions if r.code in layouts}
        return Manifest(
            new.study,
            new.data,
            ordered,
            self.digests | new.digests,
            self.notes | new.notes,
            self.skipped | new.skipped,
            new.versions,
            arithmetic=new.arithmetic | self.arithmetic,
        )

    def attributes(self) -> dict[str, Any]:
        study = self.study.for_sharing().to_dict()
        regions = {code: self._region_attributes(code) for code in self.layouts}
        model = study.pop("model")
        values = (
            "episweep",
            self.format_version,
            study,
            model,
            shareable_data(self.data),
            regions,
            shareable_data(self.skipped),
            self.versions,
        )
        attributes = dict(zip(_KEYS, values, strict=True))
        return attributes | {"checksum": digest(values)}

    def _region_attributes(self, code: str) -> dict[str, Any]:
        layout = self.layouts[code]
        attributes: dict[str, Any] = {
            "group": layout.path,
            "digest": self.digests[code],
            "notes": shareable_data(self.notes[code]),
        }
        if self.arithmetic[code]:
            attributes["arithmetic"] = self.arithmetic[code]
        if layout.is_cut:
            attributes["ceiling"] = layout.ceiling
        if layout.bundle:
            attributes["bundle"] = layout.bundle
        if layout.separator != "/":
            attributes["separator"] = layout.separator
        if layout.has_columns:
            attributes["page_points"] = layout.page_points
        for key in ("chunks", "inner", "exact", "token", "series"):
            attributes[key] = getattr(layout, key)
        return attributes

    def documents(self, finished: Collection[str]) -> dict[str, dict[str, Any]]:
        """Return the metadata of every node, given the regions that are `finished`."""
        nodes = {"regions": group(), "index": group()}
        for code, layout in self.layouts.items():
            nodes |= described(layout, code in finished)
        return in_zarr_order(nodes)

    def write(self, files: Files, finished: Collection[str], complete: bool = False) -> None:
        attributes = self.attributes()
        files.write(_COPY, to_json(group(attributes)))
        documents = self.documents(finished)
        consolidated = {"kind": "inline", "must_understand": False, "metadata": documents}
        root = group(attributes | {"complete": complete}) | {"consolidated_metadata": consolidated}
        files.write(METADATA, to_json(root))


def _stored_attributes(files: Files) -> Iterator[dict[str, Any]]:
    for key in (METADATA, _COPY):
        attributes = from_json(files.read(key)).get("attributes")
        ours = isinstance(attributes, dict) and attributes.get("created_by") == "episweep"
        yield attributes if ours and attributes else {}


def is_store(files: Files) -> bool:
    return any(_stored_attributes(files))


def read_manifest(files: Files) -> Manifest:
    for damaged, attributes in enumerate(_stored_attributes(files)):
        version = attributes.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{files.location} has format version {version}, written by a newer episweep; this "
                f"one ({__version__}) reads up to version {FORMAT_VERSION}. Upgrade episweep."
            )
        if attributes.get("checksum") == digest([attributes.get(key) for key in _KEYS]):
            return _parse(attributes, files.location, bool(damaged))
    if is_store(files):
        raise IncompleteStoreError(
            f"The description of {files.location} is damaged. Run the study again with "
            f"{option('--overwrite')}."
        )
    state = "is not an episweep store" if files.entries() else "does not exist, or is empty"
    raise InputError(f"{files.location} {state}. Check the path, or make it with {command('run')}.")


def _parse(attributes: Mapping[str, Any], location: str, damaged: bool) -> Manifest:
    keys = attributes["study"] | {"model": attributes["model"]}
    study = stored_study(keys, attributes["format_version"], location)
    numbers = attributes["data"].get("sobol", {})
    sequence = {name: Sobol(first, tuple(rest)) for name, (first, *rest) in numbers.items()}
    study = study.with_sobol_points(SobolPoints(*study.sampling, sequence))
    stored = attributes["regions"]
    layouts = {}
    for region in study.regions:
        if entry := stored.get(region.code):
            layouts[region.code] = RegionLayout(
                study=study.only(region),
                inner=tuple(entry["inner"]),
                chunks=tuple(entry["chunks"]),
                exact=tuple(entry["exact"]),
                token=entry["token"],
                series=tuple(entry.get("series", study.fitted)),
                ceiling=entry.get("ceiling", math.inf),
                bundle=tuple(entry.get("bundle", ())),
                page_points=entry.get("page_points", 0),
                separator=entry.get("separator", "/"),
            )
    return Manifest(
        study=study,
        data={"totals": [], "periods": {}, "revision": 0} | attributes["data"],
        layouts=layouts,
        digests={code: entry["digest"] for code, entry in stored.items()},
        notes={code: entry["notes"] for code, entry in stored.items()},
        skipped=attributes["skipped"],
        versions=attributes["versions"],
        damaged=damaged,
        format_version=attributes["format_version"],
        arithmetic={code: entry.get("arithmetic", 0) for code, entry in stored.items()},
    )


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _short_checksums(manifest: Manifest) -> str:
    return " ".join(checksum[:12] for checksum in manifest.data["sha256"]) or "none"


def _meaning(study: Study) -> dict[str, Any]:
    """Return the study without what cannot change a result: prose, thresholds, and where files
    lie."""
    meaning = study.to_dict()
    for key in (
        "description",
        "conditions",
        "coordinates",
        "epsilons",
        "bounds",
        "priors",
        "populations",
        "target",
        "forecast",
        "horizon_zero",
        "samples",
        "seed",
    ):
        meaning.pop(key, None)
    if study.stochastic:
        meaning["seed"] = study.sampling[1]
    if drawn := study.drawn:
        meaning["samples"], meaning["seed"] = study.sampling
        cut = [name for name in (*drawn, *hyperparameters(study)) if name in study.bounds]
        meaning["bounds"] = {name: study.bounds_of(name) for name in cut}
    for holder in (meaning, *meaning["regions"]):
        for axis in holder["parameters"].values():
            for key in ("distribution", "first", "centre", "sd", "persistence"):
                if "(" in str(axis.get(key)):
                    axis[key] = str(parse_prior(axis[key], study.start))
    for key in ("description", "infected", "about", "pairs"):
        meaning["model"].pop(key, None)
    for source in meaning["data"]:
        for key in _UNREAD:
            source.pop(key, None)
        counts = source["counts"]
        source["counts"] = {name: kind.replace("daily", "new") for name, kind in counts.items()}
    meaning["loss"]["values"] = meaning["loss"]["values"].replace("daily", "new")
    for likelihood in meaning["loss"]["observables"].values():
        if isinstance(likelihood, dict) and "values" in likelihood:
            likelihood["values"] = likelihood["values"].replace("daily", "new")
    meaning["model"].pop("solver", None)
    if not study.stochastic:  # it does not matter who has set the step, or where
        scheme = study.scheme
        meaning["solver"] = {"method": scheme.method, "step": scheme.step_length}
        if scheme.discrete and may_switch_late(study):
            meaning["solver"]["discrete"] = True
    for inputs, keys in zip(study.all_inputs, (meaning, *meaning["regions"]), strict=True):
        for name in inputs.keys() & study.model.dated:
            keys["inputs"][name]["times"] = study.times_of(inputs[name])
        for name, given in inputs.items():
            if given.entries:
                keys["inputs"][name]["entries"] = given.entries.digest
    for region in meaning["regions"]:
        region.pop("whole", None)
        region.pop("name", None)  # it may choose the data, but that has a digest of its own
    # The index has its checksums in this order.
    meaning["model"]["order of results"] = [*study.model.state, *study.model.outcomes]
    meaning["order of observables"] = [study.projected, *study.fitted]
    meaning["regions"] = {region["code"]: region for region in meaning["regions"]}
    return meaning


def _differences(old: Any, new: Any, path: str) -> Iterator[str]:
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for i, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, f"{path}[{i}]")
    elif isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from _differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    elif old != new:
        was = "not set" if old is None else brief(old, 50)
        now = "not set" if new is None else brief(new, 50)
        yield f"{path} ({was} in the store, {now} now)"
