# Each command builds its own environment. To have it install into yours: make test VENV=path
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Without bytecode, each process that a test starts would spend ten seconds compiling torch.
unexport PYTHONDONTWRITEBYTECODE
export PYTHONPYCACHEPREFIX ?= $(abspath $(VENV))/bytecode

.PHONY: demo test quick lint gpu gpu-race gpu-cifar

# DATA=folder reads full MNIST from that folder, and DOWNLOAD=1 fetches it.
demo: $(VENV)/.has-demo
	$(BIN)/python -m benchmarks demo $(if $(DATA),--data "$(DATA)") $(if $(DOWNLOAD),--download)

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

# mypy takes one core for a while, so it runs beside the tests.
test: lint
	$(BIN)/mypy & types=$$!; $(BIN)/pytest -q -n 2 --dist loadgroup; tests=$$?; \
	wait $$types && exit $$tests

# What to run after each edit: under a minute.
quick: lint
	$(BIN)/pytest -q -n 2 --quick

# These three install nothing, need no network, and end within ten minutes each.
# To rehearse one without a GPU, add ARGS="--device cpu --quick".
OUT ?= runs/gpu
gpu gpu-race gpu-cifar: PYTHONPYCACHEPREFIX =

gpu:
	$(PYTHON) -m benchmarks gpu check --out "$(OUT)" $(ARGS)

gpu-race:
	$(PYTHON) -m benchmarks gpu race --out "$(OUT)" $(ARGS)

gpu-cifar:
	$(PYTHON) -m benchmarks gpu cifar --out "$(OUT)" $(if $(DATA),--data "$(DATA)") $(ARGS)

$(VENV)/.has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
