"""Analyses that are kept in a store, each tied to what it was computed from."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from episweep.errors import EpisweepError
from episweep.messages import log
from episweep.storage.encoding import METADATA, Array, from_json, group, to_json
from episweep.storage.files import Files
from episweep.storage.layout import folder_name
from episweep.storage.manifest import REVISION, Manifest, read_manifest
from episweep.study.lattice import Floats

Analysis = Literal["checks", "drift", "posterior", "refine", "scenarios"]

# Each depends on its region's cube, and on these keys, which may change without a new sweep.
_DEPENDS: dict[Analysis, tuple[str, ...]] = {
    "checks": ("solver", "model"),
    "drift": (),
    "posterior": ("bounds", "priors"),
    "refine": ("bounds",),
    "scenarios": ("bounds", "priors"),  # they may start from refined optima, or from draws
}


def _key(name: Analysis, code: str) -> str:
    return f"analyses/{name}/{folder_name(code)}/{METADATA}"


def save(
    files: Files,
    manifest: Manifest,
    name: Analysis,
    by_region: Mapping[str, Any],
    draws: Mapping[str, Floats] | None = None,
    revision: int = REVISION,
) -> None:
    """Each region has a file, so calls may overlap. `manifest` is the store as it was read."""
    try:
        now = read_manifest(files)
        bases = {code: manifest.basis(code, *_DEPENDS[name]) for code in by_region}
        if any(
            c not in now.layouts or now.basis(c, *_DEPENDS[name]) != x for c, x in bases.items()
        ):
            raise EpisweepError("the store was changed or replaced while this was computed.")
        for folder in ("analyses", f"analyses/{name}"):
            files.write(f"{folder}/{METADATA}", to_json(group()))
        for code, rows in by_region.items():
            if draws:
                array = _draws_array(code, draws[code].shape, rows["names"])
                content, crc = array.encode(draws[code])
                files.write(array.key(), content, crc)
                files.write(f"{array.path}/{METADATA}", to_json(array.metadata()))
                rows = rows | {"shape": array.shape, "crc32c": int.from_bytes(crc, "little")}
            kept = {"rows": rows, "basis": bases[code], "revision": revision}
            files.write(_key(name, code), to_json(group(kept)))
    except (OSError, EpisweepError) as error:
        log.warning("The result is not saved in the store, so the report will lack it: %s", error)


def saved(files: Files, manifest: Manifest, name: Analysis, since: int = 0) -> dict[str, Any]:
    """The rows by region, where the analysis still holds and is of revision `since` or later."""
    there, found = files.sizes(f"analyses/{name}"), {}
    for code in manifest.layouts:
        if _key(name, code) in there:
            kept = from_json(files.read(_key(name, code))).get("attributes", {})
            basis = manifest.basis(code, *_DEPENDS[name])
            unstamped = basis if manifest.format_version == 1 else None
            recent = kept.get("revision", 0) >= since
            if "rows" in kept and recent and kept.get("basis", unstamped) == basis:
                found[code] = kept["rows"]
    return found


def _draws_array(code: str, shape: Sequence[int], names: Sequence[str]) -> Array:
    path = f"analyses/posterior/{folder_name(code)}/draws"
    dimensions = ("chain", "draw", "name")
    return Array(path, dimensions, tuple(shape), tuple(shape), "float64", {"names": list(names)})


def saved_draws(files: Files, code: str, rows: Mapping[str, Any]) -> Floats | None:
    """The draws that go with a saved posterior; None if they are damaged, or another call's."""
    array = _draws_array(code, rows["shape"], rows["names"])
    content = files.read(array.key())
    return (
        None if content is None or array.fault(content, rows["crc32c"]) else array.decode(content)
    )


def stamp_old(files: Files, old: Manifest) -> None:
    """Format 1 did not say what an analysis came from. Say so, before its study can change."""
    for name in _DEPENDS if old.format_version == 1 else ():
        found = saved(files, old, name)
        if found:
            recent = saved(files, old, name, since=1)  # these have their stamp
            save(files, old, name, {c: x for c, x in found.items() if c not in recent}, revision=0)
