"""Making a store ready for a sweep: new, resumed or replaced, and never someone else's folder."""

import errno
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import EpisweepError, IncompleteStoreError, InputError, listing
from episweep.core.front_end import option
from episweep.core.messages import by_text, log, size_text
from episweep.kernels.kernel import Kernel
from episweep.kernels.step_choice import with_chosen_step
from episweep.kernels.step_trial import with_steps_of
from episweep.regions.observations import Observations
from episweep.storage import analyses, kept, submissions
from episweep.storage.claim import Claim
from episweep.storage.descriptions import described
from episweep.storage.encoding import METADATA, to_json
from episweep.storage.files import DRAFT, Files, remove_drafts
from episweep.storage.layout import WORK
from episweep.storage.manifest import ARITHMETIC, REVISION, Manifest, is_store, read_manifest
from episweep.storage.old.analyses import stamp_old
from episweep.storage.old.corrections import UNKNOWN_AS_ZERO, corrections
from episweep.storage.shards import Shards, is_done
from episweep.study.schema import Study

# All that a store owns, in the order of removal: at every point, what is left is still a store.
_OWNED = ("analyses", "regions", kept.FOLDER, "index", METADATA)
_MOST_SHARDS = 20_000_000  # the driver keeps a row of the index for each
_ROUGHLY_RIGHT = 0.01
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class OtherStudyError(InputError):
    """The store was made from another study, or from other data."""


@dataclass
class Writer:
    """A claimed store. Nothing in it changes until `lay_out`."""

    files: Files
    manifest: Manifest
    claim: Claim
    old: Manifest | None  # of the store being resumed
    finished: set[str] = field(default_factory=set)  # the regions that the store calls complete

    def lay_out(self, observations: Observations, submission: str | None = None) -> None:
        self.claim.confirm()
        known = ({submission: 0} if submission else {}) | submissions.read(self.files)
        if self.old is None:
            _clear(self.files)
        else:
            analyses.remove_damaged(self.files, self.old)
            stamp_old(self.files, self.old)
            _remove_all_drafts(self.files)
            self.finished = set(filter(self._is_complete, self.old.layouts))
            self._forget_other_arithmetic(observations.series)
        _lay_out(
            self.files, self.manifest, observations, self.finished, resumed=self.old is not None
        )
        submissions.write(self.files, known)

    def _forget_other_arithmetic(self, codes: Collection[str]) -> None:
        """If there is work to do, do again what was computed with other rounding.

        In a mixture, equal points could have unequal errors. A chain's steps have not changed.
        """
        outdated = [code for code in codes if self.manifest.arithmetic[code] != ARITHMETIC]
        if not outdated or self.finished.issuperset(codes) or self.manifest.study.stochastic:
            return
        log.info(
            "An earlier release began %s, and rounded differently, so it is swept again.",
            listing(outdated, 3),
        )
        for code in outdated:
            self.shards(code).forget()
            self.finished.discard(code)
            self.manifest.arithmetic[code] = ARITHMETIC

    def shards(self, code: str) -> Shards:
        return Shards(self.files, self.manifest.layouts[code])

    def _is_complete(self, code: str) -> bool:
        shards = self.shards(code)
        rows = shards.index()
        return bool(is_done(rows).all()) and not shards.size_faults(rows)

    def remove_drafts(self, codes: Collection[str]) -> None:
        """Remove the drafts that a worker left if it was killed while it wrote."""
        for layout in (self.manifest.layouts[code] for code in codes):
            for folder in (layout.path, kept.path_of(layout)):
                remove_drafts(self.files, self.files.sizes(folder))

    def declare_complete(self, codes: Collection[str], last: bool = False) -> None:
        """Mark regions as complete, for those who read the store without episweep.

        `last` says that the run has nothing more to do.
        """
        self.claim.confirm()
        for code in set(codes) - self.finished:
            layout = self.manifest.layouts[code]
            documents = described(layout, complete=True)
            for path in (*[layout.arrays["error"].path] * layout.is_cut, layout.path):
                self.files.write(f"{path}/{METADATA}", to_json(documents[path]))
        self.finished.update(codes)
        complete = last and self.finished == self.manifest.layouts.keys()
        self.manifest.write(self.files, self.finished, complete)


def check_target(
    files: Files, new: Manifest, observations: Observations, overwrite: bool
) -> Manifest | None:
    """Refuse what must not be written. Returns the manifest of a store that will be resumed."""
    old = None
    if is_store(files):
        old = None if overwrite else read_manifest(files)
    elif _foreign(files):
        raise InputError(
            f"{files.location} holds other files and is not an episweep store, so it is left "
            f"alone, even with {option('--overwrite')}. Choose a new or empty folder for "
            f"{option('--store')}."
        )
    if old:
        _check_same(files, old, new, observations)
    check_room(files, old.joined(new) if old else new)
    return old


def with_step_of_store(files: Files, study: Study) -> Study:
    """A resumed run goes on with its store's step, though another machine may choose another.

    An older release did not choose, so its step must at least be roughly right.
    """
    if not study.scheme.is_automatic or not is_store(files):
        return study
    old = read_manifest(files)
    scheme = old.study.scheme
    if scheme.method != study.scheme.method or scheme.steps_per_day == study.scheme.steps_per_day:
        return study
    if old.format_version < 4 and not scheme.discrete:
        needed = with_chosen_step(study, fewest=scheme.steps_per_day, tolerance=_ROUGHLY_RIGHT)
        goes_on = needed.scheme.steps_per_day == scheme.steps_per_day
    else:
        goes_on = scheme.is_automatic
    return with_steps_of(study, scheme.steps_per_day) if goes_on else study


def _check_same(files: Files, old: Manifest, new: Manifest, observations: Observations) -> None:
    remedy = f"Choose another {option('--store')}, or pass {option('--overwrite')} to replace it."
    changes = old.changes_in(new)
    differing = []
    for code, series in observations.series.items():
        if old.digests.get(code, new.digests[code]) == new.digests[code]:
            continue
        if changes or not _scored_alike(Shards(files, old.layouts[code]), series):
            differing.append(code)
    if not changes and old.revision < REVISION:
        wrong = {code: corrections(old, code) for code in old.layouts}
        for code in observations.series.keys() & wrong.keys():  # here the data itself can tell
            wrong[code] = [line for line in wrong[code] if line != UNKNOWN_AS_ZERO]
            if code in differing and old.format_version == 1:
                wrong[code].append("its blanks and parts were read differently, or as zeros")
        if any(wrong.values()):
            raise InputError(
                f"{files.location} was written before a correction that affects this study "
                f"({listing(by_text(wrong), 3)}), so resuming it would mix wrong errors with right "
                f"ones. {remedy}"
            )
    changes = changes or [f"the observed series of {code}" for code in differing]
    if changes:
        raise OtherStudyError(
            f"{files.location} holds a different study. What changed: {listing(changes, 6)}. "
            f"{remedy}"
        )


def _scored_alike(shards: Shards, series: dict[str, Floats]) -> bool:
    """Whether the stored series differ from these only on days that the loss does not see."""
    layout = shards.layout
    study = shards.layout.study
    if layout.series != tuple(series):
        return False
    try:
        stored = {name: shards.observed(name) for name in layout.series}
    except IncompleteStoreError:
        return False
    was, now = (Kernel(study, layout.region, observed).table for observed in (stored, series))
    return np.array_equal(was, now)


def _foreign(files: Files) -> bool:
    entries = set(files.entries()) - {WORK}
    if entries != {"index"}:
        return bool(entries)
    # A run that fails or dies in its first write leaves that folder, with at most a draft in it.
    is_file = files.read("index") is not None
    return is_file or not all(map(DRAFT.search, files.sizes("index")))


def check_room(files: Files, manifest: Manifest) -> None:
    layouts = manifest.layouts.values()
    full = (layout for layout in layouts if not layout.is_cut)  # the others cannot be known
    needed = sum(layout.sharding.count * layout.shard_bytes for layout in full)
    needed += sum(layout.coordinate_bytes for layout in layouts)
    free = files.free_bytes()
    if free is not None and needed > free and needed > free + sum(files.sizes("regions").values()):
        raise InputError(
            f"The {sum(layout.lattice.size for layout in layouts):,} points need "
            f"{size_text(needed)}, but the disk of {files.location} has {size_text(free)} free. "
            f"Use {option('--keep', '1.5x')}, a coarser lattice, fewer {option('--regions')}, or "
            f"a {option('--store')} on a larger disk."
        )
    count = sum(layout.sharding.count for layout in layouts)
    if count > _MOST_SHARDS:
        raise InputError(
            f"The run has {count:,} shards and the limit is {_MOST_SHARDS:,}. Raise "
            "`shard_points`, or use a coarser lattice."
        )


@contextmanager
def open_for_writing(
    files: Files, new: Manifest, observations: Observations, overwrite: bool
) -> Iterator[Writer]:
    with explain_disk_errors(files):
        check_target(files, new, observations, overwrite)
        with Claim(files) as claim:
            old = check_target(
                files, new, observations, overwrite
            )  # again, now that nobody can change it
            manifest = old.joined(new) if old else new
            _check_case(files, manifest, claim)
            yield Writer(files, manifest, claim, old)
        analyses.consolidate(files)


def _check_case(files: Files, manifest: Manifest, claim: Claim) -> None:
    """Names such as `R0` and `r0` would share a folder where the file system ignores case."""
    if files.read(claim.key.upper()) is None:
        return
    seen = {f"{folder}/{METADATA}": METADATA for folder in ("regions", "index")}
    for path in manifest.documents(()):
        other = seen.setdefault(path.casefold(), path)
        if other != path:
            raise InputError(
                f"The file system of {files.location} ignores case, so it cannot hold both {other} "
                f"and {path}. Rename one of them, or choose a {option('--store')} elsewhere."
            )


def _clear(files: Files) -> None:
    if not is_store(files):
        _remove_all_drafts(files)
        return
    with suppress(InputError, IncompleteStoreError):
        read_manifest(files).write(files, finished=())
    for folder in {key.split("/")[1] for key in files.sizes(WORK)} - {"claims"}:
        files.remove(f"{WORK}/{folder}")
    for name in _OWNED:
        files.remove(name)
    _remove_all_drafts(files)


def _lay_out(
    files: Files,
    manifest: Manifest,
    observations: Observations,
    finished: Collection[str],
    resumed: bool,
) -> None:
    def put(key: str, content: bytes) -> None:
        if not resumed or files.read(key) != content:
            files.write(key, content)

    manifest.write(files, finished)
    for path, document in manifest.documents(finished).items():
        if path != "index":
            put(f"{path}/{METADATA}", to_json(document))
    for code, series in observations.series.items():
        layout = manifest.layouts[code]
        for array, values in layout.small_chunks(series):
            put(array.key(), b"".join(array.encode(values)))


def _remove_all_drafts(files: Files) -> None:
    """Remove the half-written files of runs that were killed. This run's claim may be one."""
    keys = files.entries()
    for folder in {*_OWNED, WORK} - {METADATA}:
        keys += files.sizes(folder)
    remove_drafts(files, [key for key in keys if not key.startswith(f"{WORK}/claims/")])


@contextmanager
def explain_disk_errors(files: Files) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in DISK_FULL:
            raise EpisweepError(
                f"The disk of {files.location} is full ({error.strerror}). Finished shards are "
                "kept: free some space and run the same command again to resume."
            ) from None
        if error.errno in (
            errno.EACCES,
            errno.EROFS,
            errno.ENOTDIR,
            errno.ENAMETOOLONG,
            errno.EPERM,
        ) or (error.errno in (errno.ENOENT, errno.EEXIST) and not files.entries()):
            raise InputError(
                f"Cannot write to {files.location}: {error.strerror}. Choose another "
                f"{option('--store')}."
            ) from None
        raise
