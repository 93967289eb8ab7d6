# Every target sets up .venv first, if that has not been done. See docs/installing.md.

# The tests that run a second time under MPI, on how many ranks, and for how many seconds at most.
ACROSS_RANKS := exactness terms lognormal_operator refinement linear_solver shared_blocks \
	shared_work flux_bound flat_goals goals bad_goals several_goals initial_mesh mesh_files \
	mesh_data inner_parts refitting problem output_folder field_output sampled_results \
	own_marking dirichlet_bcs axisymmetric contacts sections \
	observation_files whole_fields
MPI_TESTS ?= -m "not long and not acceptance" $(wildcard $(ACROSS_RANKS:%=tests/*/test_%.py))
RANKS ?= 2
MPI_SECONDS ?= 1200

# .venv/bin has an mpirun only if DOLFINx came with one; otherwise the system's is next in line.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OPENBLAS_NUM_THREADS := 1

.PHONY: setup demo test test-serial test-mpi acceptance lint benchmark
.NOTPARALLEL:

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt scripts/setup_venv.sh
	sh scripts/setup_venv.sh
	@touch $@

demo: setup
	.venv/bin/goafem run setup1 -o setup1-result --overwrite

test: test-serial test-mpi

test-serial: setup
	.venv/bin/python -m pytest -n 2 --dist worksteal

test-mpi: setup
	MPIEXEC_TIMEOUT=$(MPI_SECONDS) mpirun -n $(RANKS) \
		.venv/bin/python -m mpi4py scripts/mpi_pytest.py $(MPI_TESTS)

acceptance: setup
	.venv/bin/python -m pytest -n 2 --dist worksteal -m acceptance

lint: setup
	.venv/bin/python -m ruff check .
	.venv/bin/python -m ruff format --check .
	.venv/bin/python -m mypy

benchmark: setup
	.venv/bin/python -m benchmarks.speed
