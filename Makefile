BIN := .venv/bin
CURRENT := .venv-current
MPIEXEC ?= mpiexec
PYTEST := -m pytest --numprocesses 2 --dist worksteal --durations 15

# Open MPI refuses to run as root, or with more ranks than cores, unless told otherwise.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

# One BLAS thread for each rank, and for each of the tests that run side by side.
export OPENBLAS_NUM_THREADS := 1

.PHONY: setup example test test-slow lint docs pictures references test-current benchmark clean

setup: .venv/has-plot .venv/has-xarray .venv/has-ions .venv/has-xc

.venv/has-%: pyproject.toml jobs/setup.sh $(wildcard vkshpc/kernels/*.[ch])
	jobs/setup.sh $*
	touch $@

example: setup
	mkdir -p build/example
	$(MPIEXEC) -n 2 $(BIN)/vkshpc simulate examples/trap.toml -o build/example/trace.h5 --overwrite
	$(MPIEXEC) -n 2 $(BIN)/vkshpc invert build/example/trace.h5 -o build/example/result.h5 --overwrite
	$(MPIEXEC) -n 2 $(BIN)/vkshpc verify build/example/trace.h5 build/example/result.h5

test: .venv/has-test
	$(BIN)/python $(PYTEST) -m "not slow" $(TESTS)

test-slow: .venv/has-test .venv/has-codes
	$(BIN)/python $(PYTEST) -m slow $(TESTS)

lint: .venv/has-lint
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

docs: .venv/has-docs
	$(BIN)/python -m sphinx -q -E -W --keep-going docs build/docs

pictures: setup .venv/has-pyscf .venv/has-codes
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python docs/draw.py $(PAGES)

# CASES=--quick gives the subset that takes minutes.
references: setup .venv/has-pyscf
	$(MPIEXEC) -n 2 $(BIN)/vkshpc references -o build/references $(CASES)
	$(MPIEXEC) -n 2 $(BIN)/vkshpc score build/references --xc lda --plot build/references/lda.png --overwrite

# All tests on PyPI's newest PETSc, SLEPc, NumPy, GPAW and (serial) h5py. PETSc is built from source, once.
test-current: $(CURRENT)/has-petsc $(CURRENT)/has-gpaw
	$(CURRENT)/bin/python -m pip install -q -e '.[test]'
	$(CURRENT)/bin/python $(PYTEST) $(TESTS)

# Debian puts its own NumPy's headers among Python's, where the build would find them first.
$(CURRENT)/has-gpaw: $(CURRENT)/has-petsc
	CPPFLAGS="-I$$($(CURRENT)/bin/python -c 'import numpy; print(numpy.get_include())')" \
		$(CURRENT)/bin/python -m pip install -q --no-cache-dir gpaw
	touch $@

$(CURRENT)/has-petsc: export PETSC_CONFIGURE_OPTIONS ?= --with-fc=0 --with-debugging=0
$(CURRENT)/has-petsc: | setup .venv/has-codes
	$(BIN)/python -m venv $(CURRENT)
	$(CURRENT)/bin/python -m pip install -q --upgrade pip setuptools wheel cython patchelf numpy mpi4py
	for package in petsc petsc4py slepc slepc4py; do \
		env -u PETSC_DIR -u SLEPC_DIR PATH="$(abspath $(CURRENT))/bin:$$PATH" \
			$(CURRENT)/bin/python -m pip install -q --no-build-isolation $$package || exit 1; \
	done
	touch $@

benchmark: setup .venv/has-pyscf .venv/has-codes
	$(BIN)/python benchmarks/run.py $(BENCHMARKS)

clean:
	rm -rf build .venv $(CURRENT) *.egg-info
