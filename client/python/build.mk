# The Python package. Without $(PYTHON) or its headers, there is none.

PYTHON_FACTS := $(shell $(PYTHON) -c 'import sys, sysconfig as s; print(s.get_path("include"), \
	s.get_config_var("EXT_SUFFIX"), s.get_python_version(), sys.implementation.cache_tag)' 2>/dev/null)
PYTHON_HEADERS := $(word 1,$(PYTHON_FACTS))
HAVE_PYTHON := $(if $(PYTHON_FACTS),$(wildcard $(PYTHON_HEADERS)/Python.h))

# Where Debian's python3 looks, under /usr and under /usr/local. The package is at the same depth
# in all three places, so that one run path leads to libhandled.
PYTHON_SITE := lib/python$(if $(filter /usr /usr/,$(PREFIX)),3,$(word 3,$(PYTHON_FACTS)))/dist-packages
PYTHON_PATH := $(BUILD)/lib/python3/dist-packages

ifneq ($(HAVE_PYTHON),)
PYTHON_PACKAGE := $(PYTHON_PATH)/handled
PYTHON_OBJECTS := $(call objects,client/python/native/*.c)
PYTHON_EXTENSION := $(PYTHON_PACKAGE)/_native$(word 2,$(PYTHON_FACTS))
PYTHON_COPIES := $(patsubst client/python/%,$(PYTHON_PATH)/%, \
	$(wildcard $(addprefix client/python/handled/,*.py *.pyi py.typed)))
PYTHON_CACHED := $(PYTHON_PACKAGE)/__pycache__/%.$(word 4,$(PYTHON_FACTS)).pyc
PYTHON_BYTECODE := $(patsubst $(PYTHON_PACKAGE)/%.py,$(PYTHON_CACHED),$(filter %.py,$(PYTHON_COPIES)))

all: $(PYTHON_EXTENSION) $(PYTHON_COPIES) $(PYTHON_BYTECODE)

$(PYTHON_OBJECTS) $(BUILD)/minimums/python: LANGUAGE += -isystem $(PYTHON_HEADERS)
$(PYTHON_OBJECTS) $(PYTHON_BYTECODE): | $(BUILD)/minimums/python
LINT_FLAGS += -isystem $(PYTHON_HEADERS)

$(PYTHON_EXTENSION): $(PYTHON_OBJECTS) | $(SHARED_LIBRARY) $(JSON_SHARED_LIBRARY)
	@mkdir -p $(@D)
	$(LINK) -shared $^ -o $@ -L$(BUILD)/lib -Wl,-rpath,'$$ORIGIN/../../..' -lhandled-json -lhandled

$(PYTHON_COPIES): $(PYTHON_PATH)/%: client/python/%
	install -D -m 644 $< $@

# Users cannot write a cache under the prefix, and would compile the package at every start.
$(PYTHON_BYTECODE): $(PYTHON_CACHED): $(PYTHON_PACKAGE)/%.py
	$(PYTHON) -m compileall -q -f --invalidation-mode checked-hash -s $(PYTHON_PATH) $<

INSTALL_FILES += $(call into,$(PYTHON_SITE)/handled,644,$(PYTHON_EXTENSION) $(PYTHON_COPIES))
INSTALL_FILES += $(call into,$(PYTHON_SITE)/handled/__pycache__,644,$(PYTHON_BYTECODE))

# Even an empty folder could be imported.
.PHONY: uninstall-python
uninstall: uninstall-python
uninstall-python:
	rm -rf "$(DESTDIR)$(PREFIX)/$(PYTHON_SITE)/handled"
endif
