PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)-lowest
READY := $(VENV)/.ready

.PHONY: run test test-slow test-lowest test-gpu cuda test-tpu libtpu torch lint docs env

run: env
	$(BIN)/qtdsgd run $(ARGS)

test: env
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

test-slow: env
	$(BIN)/pytest -n 2 -m "slow and not gpu and not tpu" $(ARGS)

# The quick tests, with every dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	sed -n 's/^ *"\([a-z0-9_-]*\)>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/pins.txt --editable . \
	  pytest pytest-xdist hypothesis
	$(LOWEST)/bin/pytest -n 2 -m "quick and not slow" $(ARGS)

test-gpu: cuda
	$(BIN)/pytest -n 2 -m gpu -rsP $(ARGS)

# The GPU's compiler, in the version of this JAX. It needs no GPU, and is kept off the import path.
cuda: env
	test -d $(VENV)/cuda || $(BIN)/pip install --quiet --no-compile --target $(VENV)/cuda \
	  "jax-cuda12-plugin[with-cuda]==$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)")"

test-tpu: libtpu
	$(BIN)/pytest -n 2 -m tpu -rsP $(ARGS)

# The TPU's compiler, in the version that this JAX asks for. It is kept off the import path.
libtpu: env
	test -d $(VENV)/libtpu || $(BIN)/pip install --quiet --no-deps --target $(VENV)/libtpu "$$($(BIN)/python -c \
	  "from importlib.metadata import requires; print(next(r for r in requires('jax') if r.startswith('libtpu')).split(';')[0])")"

# The benchmark's rivals, against which pretrained models are tested too.
torch: env
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt torch transformers peft

lint: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: env
	$(BIN)/python -m experiments.flags_page > docs/flags.md
	$(BIN)/python -m experiments.api_page > docs/api.md
	$(BIN)/python -m experiments.leaderboard $(ARGS) > /dev/null
	$(BIN)/python -m experiments.write_docs $(ARGS)

env: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Python 3.11 or newer is needed. Name one: make PYTHON=python3.11')"
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev,live,pretrained]"
	touch $@
