# Every rule does its own set-up, in .venv. It needs Python 3.11 or later, Rust and a C linker.
PYTHON ?= python3
VENV ?= .venv
export MITIQ_PYTHON ?= .venv-mitiq/bin/python
BIN := $(VENV)/bin
PIP := -m pip install --quiet --disable-pip-version-check
# rustup's folder is not on the PATH until the next login.
export PATH := $(PATH):$(HOME)/.cargo/bin

# Folders are listed too, so that deleting a file also rebuilds.
RUST := Cargo.toml Cargo.lock $(shell find rust -mindepth 1)
RUST_VERSION := $(shell sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
MISSING_EXTENSION := $(if $(wildcard python/quiesce/_core*.so),,always)
DEVELOP := env -u CONDA_PREFIX PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1 VIRTUAL_ENV="$(abspath $(VENV))" $(BIN)/maturin develop --release --locked

.PHONY: help build demo test hunt overflow braket floors lint bench scoreboard papers docs pictures mitiq packages always python rust
.DELETE_ON_ERROR:

help:  ## List these rules
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/make \1|\2/p' Makefile | awk -F'|' '{printf "%-22s %s\n", $$1, $$2}'

build: $(VENV)/.built  ## Install quiesce and its command in .venv

demo: build  ## Mitigate a circuit on a simulated 133-qubit device
	$(BIN)/python examples/demo.py

test: build $(VENV)/.tools  ## Run the tests; ARGS="-k name" goes to pytest
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)
	cargo test --quiet --release --locked --workspace --exclude quiesce-bindings

hunt: build $(VENV)/.tools  ## Run the generated tests on over 100,000 circuits; HUNT_SEED=1 draws others
	$(BIN)/python scripts/hunt.py $(ARGS)

# Only our two crates are compiled again, and the build in .venv stays as it is.
CHECKED := $(foreach crate,core bindings,--config profile.release.package.quiesce-$(crate).overflow-checks=true)
KERNELS := tests/amplified tests/circuits tests/execution tests/layouts tests/simulation
overflow: build $(VENV)/.tools  ## Compare the kernels with their twins, with overflow checks on
	rm -rf target/overflow
	$(BIN)/maturin build --quiet --release --locked --interpreter $(BIN)/python --out target/overflow $(CHECKED)
	$(BIN)/python -m zipfile --extract target/overflow/*.whl target/overflow
	PYTHONPATH=target/overflow $(BIN)/python -c 'import quiesce._core as c; assert "overflow" in c.__file__'
	PYTHONPATH=target/overflow $(BIN)/python -m pytest -m hypothesis $(KERNELS) $(ARGS)

braket: build $(VENV)/.tools .venv-braket/.ready  ## Test with Amazon Braket's client
	PYTHONPATH=python .venv-braket/bin/python -m pytest tests/vendors/test_braket.py $(ARGS)

# Braket pins packages that Dask needs newer, so it gets an environment that looks through to ours.
SITE := -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
.venv-braket/.ready: $(VENV)/.tools
	$(BIN)/python -m venv --clear .venv-braket
	$(BIN)/python $(SITE) > "$$(.venv-braket/bin/python $(SITE))/ours.pth"
	.venv-braket/bin/python $(PIP) --no-warn-conflicts "qiskit-braket-provider>=0.27.1"
	@touch $@

floors: build .venv-floors/.ready  ## Run the tests on the oldest versions allowed; ARGS goes to pytest
	PYTHONPATH=python .venv-floors/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

.venv-floors/.ready: pyproject.toml scripts/floors.py | $(VENV)/.built
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info >= (3, 13))' || \
	  { echo "The oldest versions need Python 3.11 or 3.12. Name one: make floors PYTHON=python3.11" >&2; exit 1; }
	$(PYTHON) -m venv --clear .venv-floors
	$(PYTHON) scripts/floors.py > .venv-floors/floors.txt
	$(BIN)/maturin build --quiet --release --locked --interpreter $(BIN)/python --out .venv-floors
	.venv-floors/bin/python $(PIP) -c .venv-floors/floors.txt "$$(ls .venv-floors/*.whl)[plot,dask,dev]"
	@touch $@

lint: build $(VENV)/.tools  ## Check formatting, lints, types and stubs
	@cargo fmt --version >/dev/null 2>&1 && cargo clippy --version >/dev/null 2>&1 || \
	  { echo "rustfmt or clippy is missing. Run: rustup component add rustfmt clippy" >&2; exit 1; }
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	cargo fmt --all --check
	PYO3_PYTHON="$(abspath $(BIN))/python" cargo clippy --quiet --locked --workspace --all-targets -- -D warnings
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest --mypy-config-file pyproject.toml quiesce._core

bench: build $(VENV)/.tools  ## Measure speed, memory and accuracy; ARGS="-k name" picks some
	$(BIN)/python -m pytest benches -s $(ARGS)

scoreboard: build $(VENV)/.tools mitiq  ## Compare with the peers, and write docs/measured/scoreboard.md
	$(BIN)/python -m benches.scoreboard $(ARGS)

papers: build $(VENV)/.tools  ## Redraw the four papers' figures; ARGS=--quick for small ones
	$(BIN)/python -m papers $(ARGS)

docs: build $(VENV)/.tools  ## Build the manual as a site in target/site; a broken link fails
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs target/site

pictures: build  ## Redraw the tutorials' pictures
	$(BIN)/python scripts/pictures.py

packages: | rust $(BIN)/maturin  ## Try a wheel, an sdist and a git URL in clean environments
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python scripts/check_packages.py $(ARGS)

mitiq: $(MITIQ_PYTHON)  ## Install Mitiq in .venv-mitiq, for the benches that compare with it

# Circuits cross to Mitiq as pickles, so both environments need the same Qiskit.
.venv-mitiq/bin/python: benches/scoreboard/mitiq-requirements.txt | $(VENV)/.built
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info >= (3, 13))' || \
	  { echo "Mitiq needs Python 3.11 or 3.12. Name one: make scoreboard PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv --clear --copies .venv-mitiq
	$@ $(PIP) -r $< "$$($(BIN)/python -m pip freeze | grep '^qiskit==')" || { rm $@; exit 1; }

$(BIN)/maturin: | python
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python $(PIP) "maturin>=1.9.4,<2"

$(VENV)/.built: pyproject.toml $(RUST) $(MISSING_EXTENSION) | rust $(BIN)/maturin
	@echo "Building quiesce. The first time takes a few minutes."
	$(DEVELOP) --quiet --extras plot
	@touch $@

$(VENV)/.tools: pyproject.toml | $(VENV)/.built
	$(DEVELOP) --quiet --extras plot,dask,bench,docs,dev
	@touch $@

python:
	@test -x $(BIN)/maturin || $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || \
	  { echo "Python 3.11 or later is missing. Install it from https://www.python.org, or name it: make PYTHON=python3.12" >&2; exit 1; }
	@test -x $(BIN)/maturin || $(PYTHON) -c 'import ensurepip' 2>/dev/null || \
	  { echo "Python's venv module is missing. On Debian or Ubuntu: apt install python3-venv" >&2; exit 1; }

rust:
	@cargo --version >/dev/null 2>&1 || \
	  { echo "Rust is missing. Install it from https://rustup.rs" >&2; exit 1; }
	@rustc --version | awk -v need=$(RUST_VERSION) '{split($$2, a, "."); split(need, b, "."); exit a[2] + 0 < b[2] + 0}' || \
	  { echo "Rust $(RUST_VERSION) or later is needed. Run: rustup update stable" >&2; exit 1; }
	@cc --version >/dev/null 2>&1 || \
	  { echo "A C linker is missing. On Debian or Ubuntu: apt install build-essential. On macOS: xcode-select --install" >&2; exit 1; }
