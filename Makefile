# Each target sets up what it needs in .venv, at the versions in requirements.lock.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint requirements.lock
# The tests are small, so compiling is nearly all of their time: skip XLA's optimiser, and give each worker one thread.
QUICK := OPENBLAS_NUM_THREADS=1 XLA_FLAGS="--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false \
	--xla_cpu_parallel_codegen_split_count=1"
# A worker that dies, as for want of memory, fails the run. Started again, it would do the same to the machine.
WORKERS := --numprocesses 2 --dist loadfile --max-worker-restart 0

.PHONY: demo docs test test-long test-versions test-oldest test-newest lock

demo: .venv/.core
	$(BIN)/python optimize/nine_beams.py

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/manual
	@echo "Open build/manual/docs/index.html"

test: .venv/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(QUICK) $(BIN)/pytest $(WORKERS) -m "not long"

test-long: .venv/.test
	$(QUICK) $(BIN)/pytest $(WORKERS) -m long

# These need uv, which also fetches the Python that each asks for.
NEWEST_PYTHON ?= 3.14
TESTS ?= tests
test-versions: test-oldest test-newest
test-oldest: VERSIONS := --python 3.11 --resolution lowest-direct
test-oldest: MORE := "sax>=0.18"  # which pins an old JAX, so its test runs only here
test-newest: VERSIONS := --python $(NEWEST_PYTHON) --resolution highest
test-oldest test-newest:
	uv venv --quiet --clear $(wordlist 1,2,$(VERSIONS)) .venv-$@
	uv pip install --quiet --python .venv-$@ $(wordlist 3,4,$(VERSIONS)) --editable '.[test,instruments]' $(MORE)
	$(QUICK) .venv-$@/bin/pytest $(WORKERS) -m "not long" $(TESTS)

# Needs uv. Keeps the pinned versions that still fit pyproject.toml; `make lock UPGRADE=--upgrade` takes the newest.
lock:
	head -n 2 requirements.lock > .lock-header
	printf 'hatchling\neditables\n' | uv pip compile - pyproject.toml --extra test --extra instruments --extra docs $(UPGRADE) \
		--universal --python-version 3.11 --fork-strategy fewest --no-header --no-annotate --quiet -o requirements.lock
	cat requirements.lock >> .lock-header
	mv .lock-header requirements.lock

.venv/.core: pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("qpjax needs Python 3.11 or newer. Try: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) hatchling editables
	$(INSTALL) --no-build-isolation --editable .
	touch $@

.venv/.test: .venv/.core
	$(INSTALL) --no-build-isolation --editable '.[test,instruments]'
	touch $@

.venv/.docs: .venv/.core
	$(INSTALL) --no-build-isolation --editable '.[docs]'
	touch $@
