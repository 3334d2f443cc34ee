# Each target does its own set-up: system packages if missing, a virtual environment, the build.
# ARGS goes to pytest, as in: make test ARGS="-k signals"

VENV ?= .venv
BIN := $(VENV)/bin
CXX_SOURCES := $(shell find csrc -name '*.cpp' -o -name '*.hpp')
NATIVE_SOURCES := $(CXX_SOURCES) $(shell find src -name '*.pyx' -o -name '*.pxd')
NATIVE_TESTS := tests/linalg tests/nodes tests/transient/test_solve.py tests/transient/test_forcing.py \
	tests/spectrum/test_resolvent.py tests/distance/test_distance_kernels.py \
	tests/parametric/test_reduce.py tests/parametric/test_modal_queries.py \
	$(wildcard tests/transient/test_memory*.py) tests/transient/test_exponential.py
OLDEST_TESTS := $(addprefix tests/,test_docs.py test_package.py test_blas.py test_progress.py \
	test_plot.py models signals linalg spectrum nodes reduction frequency distance \
	circuits/test_netlists.py transient/test_solve.py transient/test_responses.py \
	transient/test_cascades.py parametric/test_family.py parametric/test_modal_queries.py \
	parametric/test_reduce.py)
SANITIZERS := -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer

.PHONY: demo test test-long test-clang test-installs test-oldest test-umfpack
.PHONY: lint format figures bench sanitize wheel clean
.DELETE_ON_ERROR:
.NOTPARALLEL:

demo: $(VENV)/built
	$(BIN)/python examples/demo.py

test: $(VENV)/built $(VENV)/has-test
	$(BIN)/python -m pytest -m "not long" $(ARGS)

test-long: $(VENV)/built $(VENV)/has-test
	$(BIN)/python -m pytest -m long $(ARGS)

test-clang: build/clang/built $(VENV)/has-test
	PYTHONPATH=$(CURDIR)/build/clang/lib $(BIN)/python -m pytest -m "not long" $(or $(ARGS),$(NATIVE_TESTS))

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
	$(BIN)/python tools/draw_manual.py

# A whole run rewrites the results in docs/; a part, as in ARGS="-k rail", leaves its own in build/.
bench: $(VENV)/built $(VENV)/has-bench $(VENV)/scikit-umfpack
	mkdir -p build && rm -f build/bench.json
	$(BIN)/python -m pytest bench --benchmark-quiet --benchmark-json=build/bench.json $(ARGS); \
	status=$$?; \
	$(BIN)/python bench/report.py build/bench.json $(if $(ARGS),build,docs) && exit $$status

# Python itself is not instrumented, so the run-time libraries are preloaded and leaks are ignored.
# pytest must leave the file descriptors alone, or a report would be lost with the process.
sanitize: build/sanitize/built $(VENV)/has-test
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 UBSAN_OPTIONS=print_stacktrace=1 \
	PYTHONPATH=$(CURDIR)/build/sanitize/lib \
	$(BIN)/python -m pytest --capture=sys $(or $(ARGS),$(NATIVE_TESTS))

wheel: $(VENV)/has-build $(VENV)/has-wheel
	rm -rf dist wheelhouse
	BROMWICH_SUITESPARSE=1 $(BIN)/python -m build --quiet --no-isolation
	PATH="$(abspath $(BIN)):$$PATH" python tools/repair_wheel.py dist/*.whl wheelhouse

test-installs: wheel
	tools/check-installs.sh $(BIN)/python wheel git superlu

# The oldest declared dependencies have wheels only for Python 3.11 and 3.12.
test-oldest: $(VENV)/built
	tools/create-venv.sh .venv-oldest
	$(BIN)/python tools/requirements.py --oldest run plot mat73 amg > .venv-oldest/pins
	.venv-oldest/bin/python -m pip install --quiet --requirement .venv-oldest/pins pytest control scikit-fem
	PYTHONPATH=$(CURDIR)/src .venv-oldest/bin/python -m pytest -m "not long" --disable-warnings \
		$(or $(ARGS),$(OLDEST_TESTS))

test-umfpack:
	$(MAKE) VENV=.venv-umfpack .venv-umfpack/built .venv-umfpack/scikit-umfpack
	.venv-umfpack/bin/python -m pytest tests/linalg/test_scikit_umfpack.py $(ARGS)

clean:
	rm -rf $(VENV) .venv-oldest .venv-umfpack build dist wheelhouse src/*.egg-info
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

$(VENV)/scikit-umfpack: | $(VENV)/has-run
	tools/install-scikit-umfpack.sh $(VENV)
	$(BIN)/python -m pip install --quiet pytest
	$(BIN)/python -c "import scikits.umfpack"
	touch $@

build/sanitize/built: setup.py $(NATIVE_SOURCES) $(shell find src -name '*.py') \
		| $(VENV)/has-build $(VENV)/has-run
	BROMWICH_SUITESPARSE=1 BROMWICH_FLAGS="$(SANITIZERS)" \
	$(BIN)/python setup.py --quiet build --build-base $(@D) --build-lib $(@D)/lib
	touch $@

build/clang/built: setup.py $(NATIVE_SOURCES) $(shell find src -name '*.py') \
		| $(VENV)/has-build $(VENV)/has-run
	tools/apt-install.sh clang
	CC=clang CXX=clang++ LDSHARED="clang -shared" LDCXXSHARED="clang++ -shared" BROMWICH_SUITESPARSE=1 \
	$(BIN)/python setup.py --quiet build --build-base $(@D) --build-lib $(@D)/lib
	touch $@
