PYTHON ?= python3
BIN := .venv/bin

# If PYTHON has torch, .venv uses that one. To choose a build, such as the small one for the CPU,
# install it first, as https://pytorch.org/get-started/locally/ says. With no torch, make installs
# this release, which on Linux is normally a CUDA build of several gigabytes.
TESTED_TORCH := torch==2.13.0
# TORCH=torch==X.Y.Z installs that release in .venv, whatever PYTHON has.
TORCH ?=

# The quick part of the tests, which `make floors` runs on the oldest versions that are allowed.
# It touches each dependency: the command line, the study file, tables, the lock, the report, Dask
# and scikit-learn.
QUICK := tests/cli/test_assess.py tests/study/test_study_file.py tests/study/test_tables.py \
    tests/study/test_formats.py tests/study/test_rows.py tests/study/test_tools.py \
    tests/report/test_page.py tests/models/test_storage.py \
    tests/test_sklearn.py::test_it_is_its_model_with_the_frames_names_and_text \
    tests/study/test_command.py::test_a_timeout_ends_the_whole_process_group \
    tests/cli/test_running.py::test_suggest_serves_a_user_who_runs_by_hand \
    tests/cli/test_running.py::test_first_runs_that_all_fail_show_the_simulators_words \
    tests/study/test_loop.py::test_a_second_writer_is_refused_and_a_reader_is_not \
    tests/risk/test_workers.py::test_a_model_goes_to_the_cluster_once \
    -k "not (test_any_ or past_the_limits or need_neither_torch)"

# This ends a command that installs something. Its output is shown only if it fails.
QUIETLY = > .venv/install.log 2>&1 || { cat .venv/install.log >&2; exit 1; }

.PHONY: demo test floors lint site bench

demo: .venv/.package
	$(BIN)/gprisk assess examples/opamp/opamp.toml

# Tools are run as modules: one that is shared from PYTHON has no command in .venv.
# The tests start many new processes, which should not each compile the package.
test: .venv/.test
	$(BIN)/python -m compileall -q gprisk
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadgroup

floors: .venv/floors/.installed
	OMP_NUM_THREADS=1 .venv/floors/bin/python -m pytest -q -n 2 --dist loadgroup $(QUICK)

lint: .venv/.lint
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	PATH="$(BIN):$$PATH" lint-imports

site: .venv/.docs
	$(BIN)/python -m mkdocs build --strict

bench: .venv/.bench
	for name in sweep fits waits paths startup memory batches; do \
	    $(BIN)/python -m benchmarks.$$name || exit; done
	$(BIN)/python -m benchmarks.curves --parts speed

$(BIN)/python:
	@$(PYTHON) -m venv .venv
	@$(if $(TORCH),,$(PYTHON) tools/share_packages.py .venv)

# torch comes first, or pip would take its newest release for the packages that depend on it.
.venv/.package: pyproject.toml | $(BIN)/python
ifdef TORCH
	@echo "Installing $(TORCH) in .venv."
	@$(BIN)/pip install -q "$(TORCH)" $(QUIETLY)
else
	@$(BIN)/pip show -q torch 2>/dev/null || { \
	    echo "No torch was found, so $(TESTED_TORCH) is being installed. For another build, see docs/installing.md."; \
	    $(BIN)/pip install -q "$(TESTED_TORCH)" $(QUIETLY); }
endif
	@echo "Installing gprisk in .venv, which may take a few minutes."
	@$(BIN)/pip install -q -e . $(QUIETLY)
	@touch $@

# This environment has the oldest versions, and takes torch and the test tools from .venv.
.venv/floors/.installed: .venv/.test tools/floors.py
	$(BIN)/python -m venv --clear --without-pip $(@D)
	$(BIN)/python tools/share_packages.py $(@D)
	$(BIN)/python tools/floors.py pyproject.toml > $(@D)/floors.txt
	$(@D)/bin/python -m pip install -q --no-compile --no-warn-conflicts --prefer-binary \
	    -c $(@D)/floors.txt -e ".[test]"
	touch $@

.venv/.%: .venv/.package
	@echo "Installing the extra '$*' in .venv."
	@$(BIN)/pip install -q -e ".[$*]" $(QUIETLY)
	@touch $@
