PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
MAMBA ?= micromamba
FEM := $(abspath $(VENV)-fem)
FEMX := $(abspath $(VENV)-femx)
ARRAYS := $(VENV)-arrays
# The newest NumPy and SciPy need a newer Python than the oldest do.
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= $(firstword $(foreach minor,14 13 12,$(shell python3.$(minor) -c 'import sys; print(sys.executable)' 2> /dev/null)) python3)
DEPRECATIONS := -W error::DeprecationWarning -W error::PendingDeprecationWarning -W error::FutureWarning
WORKERS ?= 2
FEM_TESTS := $(wildcard tests/adapters/test_dolfin[._]*py tests/adapters/test_petsc*.py)
FEMX_TESTS := $(wildcard tests/adapters/test_dolfinx*.py)
STRICTLY := env PYTHONPATH=tests OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 PYTEST_PLUGINS=no_skips

.PHONY: demo fortran test test-versions test-oldest test-newest test-install test-adapters test-fem test-femx test-arrays peers clean

demo: $(VENV)/.runtime
	$(BIN)/sparsetr run torsion --grid 300

test: $(VENV)/.test fortran
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2

# One example is in Fortran. Its tests are skipped without a compiler, which only the superuser can install from here.
fortran:
	@command -v gfortran > /dev/null || { [ "$$(id -u)" = 0 ] && command -v apt-get > /dev/null && \
		apt-get update -qq && apt-get install -y -qq gfortran > /dev/null; } || echo "Install gfortran to test examples/rod.f90"

# The tests at the lower bounds of setup.cfg, and at the newest releases that it allows.
test-versions: test-oldest test-newest

test-oldest:
	$(OLDEST_PYTHON) -m venv --clear $(VENV)-oldest
	sed -n 's/^ *\([a-z0-9-]*\)>=\([0-9.]*[0-9]\)\(,.*\)*$$/\1==\2/p' setup.cfg > $(VENV)-oldest/floors.txt
	$(VENV)-oldest/bin/python -m pip install -q -c $(VENV)-oldest/floors.txt -e ".[test]"
	OPENBLAS_NUM_THREADS=1 $(VENV)-oldest/bin/pytest -q -n $(WORKERS) $(DEPRECATIONS)

test-newest:
	$(NEWEST_PYTHON) -m venv --clear $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install -q -e ".[test]"
	OPENBLAS_NUM_THREADS=1 $(VENV)-newest/bin/pytest -q -n $(WORKERS) $(DEPRECATIONS)

# The last commit, installed outside the checkout from a wheel and from a git URL, runs the README's example.
test-install:
	$(PYTHON) tests/installed.py

# The adapters and their examples on the real libraries. Here a test that would skip fails.
test-adapters: test-fem test-femx test-arrays

# FEniCS compiles its forms, so it needs its environment activated. dolfin-adjoint brings pyadjoint 2023.
test-fem: $(FEM)/.installed
	$(MAMBA) run -p $(FEM) $(STRICTLY) python -m pytest -q $(FEM_TESTS) tests/adapters/test_pyadjoint.py

test-femx: $(FEMX)/.installed
	$(MAMBA) run -p $(FEMX) $(STRICTLY) python -m pytest -q $(FEMX_TESTS)

test-arrays: $(ARRAYS)/.installed
	$(STRICTLY) $(ARRAYS)/bin/python -m pytest -q tests/adapters $(addprefix --ignore=,$(FEM_TESTS) $(FEMX_TESTS))

# The solvers that the scripts in perf/ compare with. PETSc TAO comes from the system: see docs/benchmarks.md.
peers: $(VENV)/.peers

clean:
	rm -rf $(VENV) $(VENV)-oldest $(VENV)-newest $(FEM) $(FEMX) $(ARRAYS) build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.peers: $(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

$(FEM)/conda-meta/history:
	@command -v $(MAMBA) > /dev/null || { echo "FEniCS comes from conda-forge: install micromamba, or set MAMBA"; exit 1; }
	$(MAMBA) create -q -y -p $(FEM) --override-channels -c conda-forge \
		python=3.12 pip fenics=2019.1 dolfin-adjoint=2023.0 petsc4py mpi4py mpich

$(FEM)/.installed: setup.cfg | $(FEM)/conda-meta/history
	$(FEM)/bin/python -m pip install -q -e ".[plot]" pytest hippylib
	touch $@

# dolfinx-adjoint needs h5py, whose wheel has an HDF5 that clashes with that of dolfinx.
$(FEMX)/conda-meta/history:
	@command -v $(MAMBA) > /dev/null || { echo "FEniCSx comes from conda-forge: install micromamba, or set MAMBA"; exit 1; }
	$(MAMBA) create -q -y -p $(FEMX) --override-channels -c conda-forge python=3.12 pip fenics-dolfinx=0.11 mpich \
		"h5py=*=mpi_mpich*"

$(FEMX)/.installed: setup.cfg | $(FEMX)/conda-meta/history
	$(FEMX)/bin/python -m pip install -q -e ".[plot]" pytest dolfinx-adjoint
	touch $@

# pyadjoint 2025.4 is the last with the older interface. `make test` has the newer one.
$(ARRAYS)/.installed: setup.cfg Makefile
	$(PYTHON) -m venv $(ARRAYS)
	$(ARRAYS)/bin/python -m pip install -q -e ".[examples,jax]" pytest torch==2.13.0 simpeg "pyadjoint-ad==2025.4.*" \
		diffrax lmfit openmdao scikit-learn statsmodels
	touch $@
