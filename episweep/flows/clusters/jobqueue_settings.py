"""A user's settings for dask-jobqueue, as defaults for the keys that a cluster file leaves out."""

import re
from typing import Any

from pydantic import ValidationError

from episweep.errors import listing
from episweep.flows.clusters.cluster_file import ClusterFile
from episweep.flows.clusters.scripts import directives_of
from episweep.messages import log

_KEYS = {
    **{name: name for name in ("cores", "memory", "walltime", "queue", "account", "python")},
    "project": "account",
    "interface": "interface",
    "scheduler-options.interface": "interface",
    "scheduler-options.host": "host",
    "job-script-prologue": "prologue",
    "env-extra": "prologue",
    "job-extra-directives": "directives",
    "job-extra": "directives",
    "job-directives-skip": "omit",
    "shared-temp-directory": "shared_folder",
}


def with_jobqueue_settings(spec: ClusterFile) -> ClusterFile:
    section = f"jobqueue.{spec.system.jobqueue_section}"
    keys, taken, ignored = spec.model_dump(exclude_unset=True), [], []
    for name, value in _settings(section).items():
        key = _KEYS.get(name)
        if key is None:
            ignored.append(name)
        elif key not in keys:
            more = {key: _translated(spec, key, value)}
            try:
                spec = ClusterFile.model_validate(keys | more)
            except ValidationError:  # the cluster file is right by itself, so it is not refused
                ignored.append(name)
            else:
                keys |= more
                taken.append(name)
    if taken:
        log.info("From `%s` in Dask's configuration: %s.", section, listing(taken, len(taken)))
    if ignored:
        log.warning(
            "These settings of `%s` in Dask's configuration (jobqueue.yaml) are ignored: %s. The "
            "cluster file has no such key, or not such a value. Use its `directives` and "
            "`prologue`, or pass a dask-jobqueue cluster as `cluster=` in Python.",
            section,
            listing(ignored, len(ignored)),
        )
    return spec


def _settings(section: str) -> dict[str, Any]:
    """Without the defaults that dask-jobqueue adds when it is imported."""
    import dask.config

    defaults = _flat(dask.config.get(section, None, dask.config.merge(*dask.config.defaults)))
    settings = _flat(dask.config.get(section, None))
    return {name: value for name, value in settings.items() if value != defaults.get(name)}


def _flat(settings: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in settings.items() if isinstance(settings, dict) else ():
        name = str(name).replace("_", "-")
        if isinstance(value, dict):
            found |= {f"{name}.{inner}": own for inner, own in _flat(value).items()}
        elif value not in (None, "", []):
            found[name] = value
    return found


def _translated(spec: ClusterFile, key: str, value: Any) -> Any:
    if key == "omit":  # there, any directive that contains the text is left out
        texts = list(map(str, value if isinstance(value, list) else [value]))
        directives = directives_of(spec, spec, "", "")
        return [name for name, line in directives.items() if any(text in line for text in texts)]
    lacks_seconds = re.fullmatch(r"\d+:\d\d", str(value))
    if key == "walltime" and lacks_seconds and not spec.system.clock_has_seconds:
        return f"{value}:00"
    return value
