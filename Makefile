PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
LOWEST := .venv-lowest
LAST_RELEASE = $(shell $(PYTHON) -c 'from tools._last_release import LAST_RELEASE; print(LAST_RELEASE)')

.PHONY: demo test test-lowest lint format generate pictures pins image-test bench simulate fleets fuzz clean

demo: $(VENV)/.runtime
	$(BIN)/book-sidecar demo $(ARGS)

test: lint
	$(BIN)/python -m tools.install
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

# The tests again, in a venv of their own that has the lowest version of each runtime dependency that we allow.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) -m tools._lowest > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install -q --constraint $(LOWEST)/constraints.txt -e '.[dev]'
	$(LOWEST)/bin/python -m tools.install
	$(LOWEST)/bin/pytest -n 3 --dist worksteal $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	@if git cat-file -e $(LAST_RELEASE) 2>/dev/null; then set -x; $(BIN)/griffe check sidecar -s . -a $(LAST_RELEASE) \
	&& $(BIN)/python -m tools._private_names; \
	else echo "This checkout lacks $(LAST_RELEASE), so its public names were not checked."; fi

format: $(VENV)/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# Rewrites alerts/, dashboards/ and the files derived from the chart.
generate: $(VENV)/.dev
	$(BIN)/python -m tools.install
	$(BIN)/python -m tools.generate

# DRAW is a command that draws a dashboard: see tools/pictures.py.
pictures: $(VENV)/.dev
	$(BIN)/python -m tools.install
	$(BIN)/python -m tools.pictures $(DRAW)

pins: $(VENV)/.dev
	$(BIN)/python -m tools.pins > requirements.txt

# Needs buildah or Docker. BASE is another base image; ARGS goes to the build.
image-test:
	$(PYTHON) -m tools.image_test $(if $(BASE),--build-arg=BASE=$(BASE)) $(ARGS)

bench: $(VENV)/.runtime
	$(BIN)/python -m benchmarks $(RECORDING) $(if $(BASELINE),--baseline $(BASELINE)) $(ARGS)

SEEDS ?= 1-200
simulate: $(VENV)/.runtime
	$(BIN)/python -m benchmarks.simulate $(SEEDS) $(ARGS)

# Seeded fleets through the alert rules. RULES_OF=COMMIT checks that commit's rules instead.
fleets: $(VENV)/.dev
	$(BIN)/python -m tools.install
	$(BIN)/python -m tests.fleets $(SEEDS) $(if $(RULES_OF),--rules-of $(RULES_OF))

SECONDS_EACH ?= 180
fuzz: $(VENV)/.dev
	$(BIN)/pip install -q -e '.[fuzz]'
	for target in recording capture node indexer settings; do $(BIN)/python -m tests.fuzz.run $$target $(SECONDS_EACH) || exit; done

clean:
	rm -rf $(VENV) $(LOWEST) .tools .fuzz dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]'
	touch $@ $(VENV)/.runtime
