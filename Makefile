PYTHON ?= python3

.PHONY: demo test failover lint damage faults bench check-postgres check-install clean

demo: .venv-demo/installed
	@.venv-demo/bin/jlstream demo

# Tests start many processes, and wait on brokers: so compile once, and run a worker to spare.
test: .venv/installed
	.venv/bin/python -m compileall -q pipeline tests/support
	OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 \
		.venv/bin/pytest -n $$(($$(nproc) + 1)) --maxprocesses 4 --dist loadfile $(ARGS)

failover: .venv/installed
	.venv/bin/pytest -s --show-capture=no tests/failover $(ARGS)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

check-postgres: .venv/installed
	.venv/bin/python -m tests.postgres.random_changes $(ARGS)

check-install: .venv/installed
	.venv/bin/python scripts/check_install.py $(ARGS)

damage faults: .venv/installed
	.venv/bin/python scripts/$@.py $(ARGS)

bench: .venv-bench/installed
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE .venv-bench/bin/python scripts/bench $(ARGS)

clean:
	rm -rf .venv .venv-* build dist pipeline/*.egg-info
	find pipeline -name '*.so' -delete

.venv/installed: EXTRAS = [test]
.venv-bench/installed: EXTRAS = [bench]

%/installed: pyproject.toml setup.py $(shell find pipeline -name '*.[ch]')
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet uv
	$*/bin/uv pip install --quiet --python $*/bin/python --compile-bytecode \
		--reinstall-package jlstream -e '.$(EXTRAS)'
	touch $@
