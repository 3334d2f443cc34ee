# Each target does its own set-up: system packages if missing, a virtual environment, the build.
# ARGS goes to pytest, as in: make test ARGS="-k signals"

VENV ?= .venv
BIN := $(VENV)/bin
CXX_SOURCES := $(shell find csrc -name '*.cpp' -o -name '*.hpp')
NATIVE_SOURCES := $(CXX_SOURCES) $(shell find src -name '*.pyx' -o -name '*.pxd')

.PHONY: demo test lint format figures clean
.DELETE_ON_ERROR:
.NOTPARALLEL:

demo: $(VENV)/built
	$(BIN)/python examples/demo.py

test: $(VENV)/built $(VENV)/has-test
	$(BIN)/python -m pytest $(ARGS)

lint: $(VENV)/has-run $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)

format: $(VENV)/has-lint
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(CXX_SOURCES)

figures: $(VENV)/built $(VENV)/has-plot
	$(BIN)/python examples/paper.py

clean:
	rm -rf $(VENV) build dist wheelhouse src/*.egg-info
	find src -name '*.so' -delete

$(VENV)/pyvenv.cfg:
	tools/create-venv.sh $(VENV)

# has-NAME records that a group of requirements from pyproject.toml is installed.
$(VENV)/has-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python tools/requirements.py $* > $@
	$(BIN)/python -m pip install --quiet --requirement $@

$(VENV)/built: setup.py $(NATIVE_SOURCES) | $(VENV)/has-build $(VENV)/has-run
	@echo "Compiling the extensions, which takes about a minute."
	$(BIN)/python -m pip install --quiet --no-build-isolation --no-deps --editable .
	touch $@
