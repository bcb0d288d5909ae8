# The Python package's tests, lint and benchmarks.

.PHONY: lint-python bench-python test-setups test-torch

PYTHON_FILES := $(shell find client docs systemd tests -name '*.py' -o -name '*.pyi' 2>/dev/null)
PYTHON_TYPED := client/python/handled \
	$(wildcard docs/examples/*.py docs/examples/recipes/*.py tests/python/bench_*.py)

lint-types: lint-python
lint-python:
	flake8 $(PYTHON_FILES)
	mypy --strict --cache-dir $(BUILD)/lint/mypy $(PYTHON_TYPED)

# The tests are several programs, so that they can run side by side. `python` has all other files.
python_tests = $(wildcard $(patsubst %,tests/python/test_%.py,$(1)))
FILES_OF_python_passing := $(call python_tests,local sharing pools queue* broadcast)
FILES_OF_python_manual := $(call python_tests,manual)
FILES_OF_python_setups := $(call python_tests,installing servers green interpreters slow_recipes)
FILES_OF_python := $(filter-out $(FILES_OF_python_passing) $(FILES_OF_python_manual) \
	$(FILES_OF_python_setups),$(call python_tests,*))
FILES_OF_python_torch := tests/python/tensors.py
PYTHON_TESTS := $(addprefix $(BUILD)/tests/,python python_passing python_manual)

# An interpreter that was built without a sanitizer cannot load a library that was built with one.
ifeq ($(SANITIZE),)
TESTS += $(PYTHON_TESTS)
test-programs: $(PYTHON_TESTS)
endif

$(PYTHON_TESTS) $(BUILD)/tests/python_setups $(BUILD)/tests/python_torch: tests/python/build.mk tests/python
	@mkdir -p $(@D)
	printf '%s\n' '#!/bin/sh' \
		'export BUILD=$(BUILD) PYTHONPATH="$(abspath $(PYTHON_PATH))" PYTHONDONTWRITEBYTECODE=1' \
		'export PYTEST_DISABLE_PLUGIN_AUTOLOAD=1' \
		'exec $(PYTHON) -m pytest -q -p no:cacheprovider --basetemp=$@.tmp $(FILES_OF_$(@F)) "$$@"' >$@
	chmod +x $@

test-setups: all $(BUILD)/tests/python_setups ## Python under pip, web servers and green threads
	@.ci/packages test cxx
	@BUILD=$(BUILD) tests/run $(BUILD)/tests/python_setups

test-torch: all $(BUILD)/tests/python_torch ## sharing PyTorch's tensors; installs that, which is large
	@.ci/packages test torch
	@tests/run $(BUILD)/tests/python_torch

bench-python: all ## Python's documents, queues and sharing, beside what they replace
	@.ci/packages bench-python
	@printf '\n| work | handled | the other | ratio | target |\n|---|--:|--:|--:|---|\n'
	@PYTHONPATH=$(PYTHON_PATH) $(DAEMON) --run $(PYTHON) tests/python/bench_workers.py
	@PYTHONPATH=$(PYTHON_PATH) $(DAEMON) --run $(PYTHON) tests/python/bench_passing.py
