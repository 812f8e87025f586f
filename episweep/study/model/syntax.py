"""Python's parser, made safe to call from threads."""

import ast
import gc
import threading
from typing import Any

_LOCK = threading.Lock()


def syntax_tree(source: str, mode: str = "exec") -> Any:
    """`ast.parse`, without garbage collection.

    A finaliser can hand over to another thread in the middle of a parse. If that one parses too,
    CPython 3.11 raises "SystemError: AST constructor recursion depth mismatch".
    """
    with _LOCK:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return ast.parse(source, mode=mode)
        finally:
            if collecting:
                gc.enable()
