"""What the import contracts cannot say about the package's shape."""

import grimp
import pytest


@pytest.mark.slow
def test_no_two_files_import_each_other():
    graph = grimp.build_graph("episweep", cache_dir=None)
    circles = [
        (module, other)
        for module in graph.modules
        for other in graph.find_modules_directly_imported_by(module)
        if graph.direct_import_exists(importer=other, imported=module)
    ]
    assert not circles
