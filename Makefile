# The first Python 3.12+ on PATH or under pyenv. Override with `make PYTHON=/path/to/python`.
CANDIDATES = python3 python3.12 python3.13 $${PYENV_ROOT:-$$HOME/.pyenv}/versions/3.1[2-9]*/bin/python
PYTHON ?= $(shell for p in $(CANDIDATES); do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$p && break; done)
BIN = .venv/bin
# Test workers fill both cores already; BLAS threads on top only slow them.
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadgroup

.PHONY: demo test test-long lint docs validate bench notebooks pins

demo: .venv/installed
	$(BIN)/bayes-rs demo --out results/seatbelts

test: .venv/installed
	$(PYTEST) -q

test-long: .venv/installed
	$(PYTEST) -q -m 'long and not slow'

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed
	$(BIN)/sphinx-build -q -W -c manual -d site/.doctrees . site

# It rewrites the rows that it measures in docs/.
# One family's share: `make validate FAMILY=smeed`. tests/conftest.py lists the families.
validate: .venv/installed
	$(PYTEST) -m slow tests $(if $(FAMILY),--family $(FAMILY))

.venv/installed: pyproject.toml constraints.txt
	@test -n "$(PYTHON)" || { echo "bayes_rs needs Python 3.12 or newer, and none was found."; exit 1; }
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# Pin the versions that are installed now.
pins:
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

# Each script rewrites its tables in docs/benchmarks.md. One of them: `make bench BENCHMARKS=reports`.
# The peers live in an environment of their own.
BENCHMARKS = waiting reports panels networks scaling likelihood reading against_peers
bench: .venv-bench/installed
	cd benchmarks && for name in $(BENCHMARKS); do ../.venv-bench/bin/python $$name.py || exit 1; done

.venv-bench/installed: pyproject.toml constraints.txt benchmarks/requirements.txt
	test -x .venv-bench/bin/python || $(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet -c constraints.txt -r benchmarks/requirements.txt -e .
	touch $@

notebooks: .venv/installed
	$(BIN)/python notebooks/run.py
