import gc
import time
from concurrent.futures import ThreadPoolExecutor

from episweep.study.model.expressions import parse


class Litter:
    """Garbage whose finaliser lets another thread run."""

    def __init__(self):
        self.cycle = self

    def __del__(self):
        time.sleep(0.001)


def test_threads_can_parse_while_garbage_is_collected():
    def nested(depth):
        if depth:
            return nested(depth - 1)
        Litter()
        return parse(f"max({', '.join(['a'] * 300)})", ["a"])

    with ThreadPoolExecutor(4) as pool:
        assert all(len(tree.args) == 300 for tree in pool.map(nested, range(100)))
    assert gc.isenabled()
