"""LLVM itself, whose library is the largest that a worker loads, and so the first not to fit."""

from episweep.core.errors import EpisweepError

try:
    from llvmlite import binding
except OSError as error:
    first_line = str(error).splitlines()[0].rstrip(".")
    raise EpisweepError(
        f"The compiler cannot be loaded: {first_line}. The likely cause is a limit on memory "
        "(`ulimit -v`). In a cluster file, raise `memory`, and on SGE name your site's limit, such "
        "as h_vmem, in `memory_resource`. Otherwise, reinstall llvmlite."
    ) from error

__all__ = ["binding"]
