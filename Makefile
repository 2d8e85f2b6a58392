# Every target sets up what it needs in a virtual environment. PYTHON picks the interpreter,
# JAX a release such as 0.10, and ARGS goes to the tests or the benchmarks.
PYTHON ?= python3
WORKERS ?= auto
ARGS ?=
JAX ?=

# One environment for each interpreter and checkout: a copied one would run the original's source.
TAG := $(shell "$(PYTHON)" -c 'import os, sys, zlib; \
	where = os.fsencode(os.path.realpath(sys.executable) + os.getcwd()); \
	sys.version_info >= (3, 11) and print("%d.%d-%08x" % (*sys.version_info[:2], zlib.crc32(where)))')
ifeq ($(TAG),)
$(error hybrax needs Python 3.11 or later, which "$(PYTHON)" is not. Pass PYTHON=...)
endif
VENV := .venv/$(TAG)$(if $(JAX),-jax$(JAX))
PACKAGE := --editable ".[plot]" $(if $(JAX),"jax==$(JAX).*")
RUN := $(VENV)/bin/python -m
PICTURE := build/double_pendulum.png

.PHONY: help demo test test-ci test-short test-all test-wheel trials lint docs figures notebooks bench clean
.NOTPARALLEL:

help:
	@echo "make demo        run the double pendulum and draw it"
	@echo "make test        run the tests"
	@echo "make test-ci     run the slow tests that CI adds: equal mechanisms, the tutorial, the examples"
	@echo "make test-short  run whole simulations and what rests on JAX, with the compiler optimising"
	@echo "make test-all    run the slow ones too, with the compiler optimising as usual"
	@echo "make test-wheel  install the wheel in a fresh environment, and run the README from it"
	@echo "make trials      count wrong answers on seeded families of models: SEED=n, SIZE=small or full"
	@echo "make lint        run ruff and mypy"
	@echo "make docs        build the manual as a site, in build/site"
	@echo "make figures     draw the manual's pictures again"
	@echo "make notebooks   rerun the notebooks in place, at full size"
	@echo "make bench       run the benchmarks beside their peers"
	@echo "make clean       remove the environments and what was built"

demo: $(VENV)/has-package
	@mkdir -p build
	$(RUN) hybrax double_pendulum --png $(PICTURE)
	@echo "The pendulum locking and releasing: $(CURDIR)/$(PICTURE)"
	@if [ "$$(uname)" = Darwin ]; then open $(PICTURE) || true; \
	elif [ -n "$$DISPLAY$$WAYLAND_DISPLAY" ]; then xdg-open $(PICTURE) >/dev/null 2>&1 & fi

# Tests in one file share compiled functions, so each file stays on one worker.
test: $(VENV)/has-test
	$(RUN) pytest -n $(WORKERS) --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

OPTIMISING := XLA_FLAGS=--xla_backend_optimization_level=3
SHORT := tests/test_end_to_end.py $(patsubst %,tests/jax_layer/test_%.py,cache callbacks compiled contracts fusion hosting internals lanes provenance sharded)

test-short:
	$(OPTIMISING) $(MAKE) test ARGS='-m "" $(SHORT) $(ARGS)'

test-ci:
	$(MAKE) test ARGS='-m "slow and ci" $(ARGS)'

test-all:
	$(OPTIMISING) $(MAKE) test ARGS='-m "" $(ARGS)'

# Outside the checkout and without extras, so that a missing file or dependency shows.
test-wheel: $(VENV)/has-installers
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(RUN) pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$$away" .; \
	"$(PYTHON)" -m venv --without-pip "$$away/env"; \
	$(RUN) uv pip install --quiet --python "$$away/env" "$$away"/*.whl \
		|| $(RUN) pip --python "$$away/env" install --quiet "$$away"/*.whl; \
	sed -n '/^```python$$/,/^```$$/{/^```/!p;}' README.md >"$$away/readme.py"; \
	cd "$$away"; grep -q '^assert ' readme.py; env/bin/python -I readme.py

SEED ?= 0
SIZE ?= full

trials: $(VENV)/has-test
	PYTHONPATH=tests $(RUN) trials --seed $(SEED) --size $(SIZE) --workers $(WORKERS) $(ARGS)

lint: $(VENV)/has-lint
	$(RUN) ruff check src tests benchmarks docs/tools
	$(RUN) ruff format --check src tests benchmarks docs/tools
	$(RUN) mypy src

# Ruff lays out the signatures of the API reference, and is looked for on the PATH.
docs: $(VENV)/has-docs
	PATH="$(CURDIR)/$(VENV)/bin:$$PATH" NO_MKDOCS_2_WARNING=1 $(RUN) mkdocs build --strict
	@echo "To read it: $(PYTHON) -m http.server --bind 127.0.0.1 --directory build/site"

figures: $(VENV)/has-package
	$(VENV)/bin/python docs/tools/figures.py $(ARGS)

notebooks: $(VENV)/has-notebooks
	HYBRAX_QUICK=0 $(RUN) jupyter execute --inplace notebooks/*.ipynb

bench: $(VENV)/has-bench
	$(RUN) benchmarks $(ARGS)

clean:
	rm -rf .venv build dist .mypy_cache .pytest_cache .ruff_cache

$(VENV)/has-installers:
	"$(PYTHON)" -m venv $(VENV)
	$(RUN) pip install --quiet --disable-pip-version-check "pip>=25.1" uv
	@touch $@

# uv is several times quicker than pip, but does not read pip's configuration of a mirror.
install = $(RUN) uv pip install --quiet --python $(VENV) $(1) || $(RUN) pip install --quiet $(1)

$(VENV)/has-package: pyproject.toml $(VENV)/has-installers
	$(call install,$(PACKAGE))
	@touch $@

$(patsubst %,$(VENV)/has-%,test lint docs notebooks bench): $(VENV)/has-%: \
		pyproject.toml $(VENV)/has-installers
	$(call install,$(PACKAGE) --group $*)
	@touch $@
