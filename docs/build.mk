# The manual's examples and the man pages.

EXAMPLES := $(patsubst docs/%.c,$(BUILD)/%,$(wildcard docs/examples/*.c docs/examples/recipes/*.c))
EXAMPLE_JSON := $(if $(wildcard client/json/build.mk),$(BUILD)/lib/libhandled-json.so)

$(EXAMPLES): $(BUILD)/examples/%: $(BUILD)/objects/docs/examples/%.o \
		| $(SHARED_LIBRARY) $(EXAMPLE_JSON)
	@mkdir -p $(@D)
	$(LINK) $< -o $@ -Wl,--as-needed $(if $(EXAMPLE_JSON),-lhandled-json) $(USE_LIBRARY) \
		-Wl,-rpath,'$$ORIGIN/../../lib'

.PHONY: examples
examples: all $(EXAMPLES) ## the C programs of the manual, in build/examples
test-programs: $(EXAMPLES)

INSTALL_FILES += $(foreach section,1 2 3 4 5 6 7 8, \
	$(call into,share/man/man$(section),644,$(wildcard docs/man/*.$(section))))

.PHONY: demo demo-programs

DEMO := $(patsubst docs/%.c,$(BUILD)/%,$(wildcard docs/examples/demo/*.c))

$(DEMO): $(BUILD)/%: $(BUILD)/objects/docs/%.o | $(SHARED_LIBRARY)
	@mkdir -p $(@D)
	$(LINK) $< -o $@ $(USE_LIBRARY) -Wl,-rpath,'$$ORIGIN/../../lib'

demo-programs: all $(DEMO)
test-programs: $(DEMO)

# The path travels in the environment, unexpanded, so that any character may be in it.
unexport FILE
demo: export DEMO_FILE := $(value FILE)
demo: ## install missing packages, build, and show it at work (FILE=path: on another text)
	@.ci/packages build demo
	@$(MAKE) --no-print-directory -s -j$$(nproc) demo-programs
	@docs/examples/demo/run $(BUILD) "$$DEMO_FILE"
