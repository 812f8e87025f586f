PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install $(PIP_ARGS)

.PHONY: demo test test-all floors quick compiled lint docs wheel bench

demo: .venv/installed
	$(BIN)/episweep run demo --prefect --report demo-report.html

# Four workers for two cores, since the tests of SLURM and Prefect mostly wait.
test: .venv/installed-test compiled
	$(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder -m "not repeat" $(ARGS)

test-all: .venv/installed-test compiled build/gridengine floors
	EPISWEEP_TEST_REPEATS=1 $(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder $(ARGS)

# The lowest versions that pyproject.toml allows, with the tests that lean most on the libraries.
FLOOR_TOOLS = $(shell grep -E '^(hypothesis|netCDF4|playwright|pytest)==' constraints.txt)
FLOOR_TESTS = tests/test_python_api.py tests/cli tests/flows/test_dask.py \
    tests/flows/test_prefect_temporary.py tests/forecasting/test_hub_files.py \
    tests/kernels/test_compiler.py tests/regions/test_fetching.py tests/regions/test_forms.py \
    tests/report/test_report.py tests/storage/test_format.py tests/storage/test_plain_xarray.py \
    tests/questions/test_strata.py tests/storage/test_strata.py
FLOOR_INSTALL = $(BIN)/uv pip install --quiet --python build/floors

floors: .venv/installed-test
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/floors
	$(FLOOR_INSTALL) --resolution lowest-direct -e '.[s3,excel,dashboard]' $(FLOOR_TOOLS)
	$(FLOOR_INSTALL) --no-deps -c constraints.txt hubdata structlog  # it would raise pyarrow
	build/floors/bin/pytest -m "not repeat" -k "not test_the_wheel" $(FLOOR_TESTS)

# Unpacked and not installed, so that no daemon starts. Without apt, its tests are skipped.
build/gridengine:
	-mkdir -p $@.debs && cd $@.debs && apt-get download -qq libjemalloc2 \
	    gridengine-common gridengine-client gridengine-exec gridengine-master && \
	    for deb in *.deb; do dpkg -x $$deb ../gridengine; done

quick: .venv/installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow and not repeat" $(ARGS)

# The tests start hundreds of processes, which under PYTHONDONTWRITEBYTECODE would each compile.
compiled: .venv/installed-test
	$(BIN)/python -m compileall -q episweep

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The wheel, in a new environment with no extras, as a user would have it.
wheel: .venv/installed-test
	rm -rf build/wheel
	$(BIN)/hatchling build --target wheel --directory build/wheel
	$(PYTHON) -m venv build/wheel/venv
	build/wheel/venv/bin/pip install --quiet $(PIP_ARGS) -c constraints.txt build/wheel/*.whl
	env -u PYTHONPATH build/wheel/venv/bin/python .ci/installed.py

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "episweep needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --quiet -c constraints.txt -e .
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --quiet -c constraints.txt -e '.[$*]'
	@touch $@ .venv/installed
