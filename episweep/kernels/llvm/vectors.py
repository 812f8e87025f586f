"""A kernel's source, written out once for each hardware vector of its block.

LLVM splits wide lanes itself, but only in halves, and it takes all the parts through each operation
together. Written apart, each vector goes through a whole step before the next begins. That needs
the registers of only one, and the processor overlaps them by itself.
"""

import re
from collections.abc import Iterator
from itertools import groupby

_ASSIGNED = re.compile(r"^ *(\w+) = ", re.MULTILINE)
_LOOP = re.compile(r"^( *)for (\w+) in (.*)", re.MULTILINE)
_NAME = re.compile(r"\w+")
_ACCESS = re.compile(r"\b(load|store)\((\w+), ")
_ACROSS_LANES = re.compile(r"\b(anyone|earliest)\(([\w.]+)\)")
_JOINED_BY = {"anyone": "either", "earliest": "lower"}


def vector_by_vector(source: str, width: int, hardware_width: int) -> str:
    """Return source that does the work of `width` lanes, when compiled for `hardware_width`."""
    return "\n".join(_Vectors(source, range(0, width, hardware_width)).lines())


class _Vectors:
    """Each vector has its own copy of every variable. LLVM merges those of single numbers again."""

    def __init__(self, source: str, first_lanes: range) -> None:
        # A counter becomes a variable like any other, since its name may be assigned elsewhere.
        source = _LOOP.sub(r"\1for _\2 in \3\n\1    \2 = _\2", source)
        self._source = source.replace("WIDTH", str(first_lanes.stop))
        self._variables = set(_ASSIGNED.findall(source))
        self._first_lanes = first_lanes

    def lines(self) -> Iterator[str]:
        for _, run in groupby(enumerate(self._source.splitlines()), key=_run_of):
            lines = [_ACROSS_LANES.sub(self._joined, line) for _, line in run]
            for first_lane in [0] if _steers(lines[0]) else self._first_lanes:
                yield from (self._for_vector(line, first_lane) for line in lines)

    def _joined(self, call: re.Match[str]) -> str:
        """Return an operation across lanes, made on all the vectors."""
        operation, argument = call.groups()
        joined, *others = (self._for_vector(argument, lane) for lane in self._first_lanes)
        for other in others:
            joined = f"{_JOINED_BY[operation]}({joined}, {other})"
        return f"{operation}({joined})"

    def _for_vector(self, code: str, first_lane: int) -> str:
        def own_copy(name: re.Match[str]) -> str:
            return f"{name[0]}_{first_lane}" if name[0] in self._variables else name[0]

        return _ACCESS.sub(rf"\1(\2, {first_lane} + ", _NAME.sub(own_copy, code))


def _steers(line: str) -> bool:
    """Tell whether a line opens or leaves a block, which all the vectors do together."""
    return line.endswith((":", " break"))


def _run_of(numbered_line: tuple[int, str]) -> tuple[str, int]:
    """Return a key that is equal for neighbouring lines which one vector can take in one go."""
    number, line = numbered_line
    if _steers(line) or _ACROSS_LANES.search(line):
        return "alone", number
    return "indented", len(line) - len(line.lstrip())
