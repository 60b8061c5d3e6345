PYTHON ?= python3
CONSTRAINTS ?= constraints.txt
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint $(CONSTRAINTS) \
	--constraint .ci/linters.txt --editable
# Only what is imported gets compiled. Many tests start a process, which must not do that again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test format bench gpu emulate docs

demo: .venv/.plot
	$(BIN)/python -m training.demo

# Each of the two workers has one core, on which idle threads of BLAS would spin.
test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

bench: .venv/.bench .venv/.simulators
	$(BIN)/python -m benchmarks

gpu: .venv/.cuda
	$(BIN)/python -m benchmarks.gpu

# The Triton of each torch from 2.6 on.
TRITONS ?= 3.2.0 3.3.1 3.4.0 3.5.1 3.6.0 3.7.1 3.8.0 3.9.0

emulate: $(TRITONS:%=out/triton/%)
	for folder in $^; do PYTHONPATH=$$folder $(BIN)/python -m tests.emulator.checks || exit 1; done

out/triton/%: | .venv/.dev
	$(BIN)/python -m pip install --quiet --no-compile --no-deps --target $@ triton==$*

format: .venv/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs out/manual

$(BIN)/python:
	$(PYTHON) -m venv .venv

# A stamp for each extra of the package.
.venv/.%: pyproject.toml $(CONSTRAINTS) .ci/linters.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@
