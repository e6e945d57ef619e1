PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

include simulations/offline.env
export $(shell sed -n 's/=.*//p' simulations/offline.env)

CLIENTS ?= 20
# Passed through the environment, so that the quotes in it survive.
export CONFIG

.PHONY: demo install test test-installs lint flower federation keys federation-secure

demo: $(VENV)/.installed-sim
	$(BIN)/fedrobust simulate $(ARGS)

install: $(VENV)/.installed

$(VENV)/.installed: $(VENV)/.installed-sim
	$(BIN)/pip install --editable ".[sim,dev]"
	touch $@

# All that the demo needs, without the development tools.
$(VENV)/.installed-sim: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"fedrobust needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --editable ".[sim]"
	touch $@

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup $(ARGS)

# Installs into clean environments, so unlike `test` it needs the package index, and
# the Hugging Face Hub for the LoRA example.
test-installs: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal -m installs tests/installs $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy fedrobust simulations

flower: install
	$(BIN)/python -m simulations.launch.engine --clients $(CLIENTS) --run-config "$$CONFIG"

federation: install
	$(BIN)/python -m simulations.launch.federation docker-compose.yml

keys: install
	$(BIN)/python -m simulations.launch.keys docker-compose.yml

federation-secure: keys
	$(BIN)/python -m simulations.launch.federation docker-compose.yml docker-compose.secure.yml
