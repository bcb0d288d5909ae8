# Tests and lint. A test program is $(BUILD)/tests/NAME; tests/run runs them and adds up.

.PHONY: test test-epoll test-seeded test-programs seeded-programs run-tests
.PHONY: soak lint lint-format lint-types lint-tidy

TEST_SUPPORT := $(call objects,tests/support/*.c) $(PROTO_OBJECTS) $(SHM_OBJECTS)
TEST_LIBRARIES := -lcheck_pic -lsubunit -lm -lprotobuf-c
PROCESS_SOURCES := $(shell find tests/process -name '*.c' | sort)
PROCESS_TESTS := $(call process_tests,$(PROCESS_SOURCES))
TESTS += $(PROCESS_TESTS)

$(foreach source,$(PROCESS_SOURCES),$(eval $(call process_tests,$(source)): $(call objects,$(source))))

$(PROCESS_TESTS): $(TEST_SUPPORT) | $(DAEMON) $(SHARED_LIBRARY)
	@mkdir -p $(@D)
	$(LINK) $(filter %.o,$^) -o $@ $(USE_LIBRARY) $(EXTRA_LIBRARIES) $(TEST_LIBRARIES)

$(BUILD)/tests/queue_descriptors: EXTRA_LIBRARIES += -lsystemd

test-programs: all $(PROCESS_TESTS)

# Running the seeded tests would take a plain `make test` past three minutes, so only the sanitizers'
# run has them. They are always built, since the manual's examples use them.
run-tests: test-programs seeded-programs $(addprefix $(BUILD)/tests/,$(ONLY))
	@BUILD=$(BUILD) tests/run \
		$(if $(ONLY),$(addprefix $(BUILD)/tests/,$(ONLY)),$(TESTS) $(if $(SANITIZE),$(SEEDED_TESTS)))

test-seeded: ## the simulator and the mishaps
	@.ci/packages build test
	@$(MAKE) --no-print-directory -j$$(nproc) all seeded-programs
	@BUILD=$(BUILD) tests/run $(SEEDED_TESTS)

test: ## install missing packages, then run the tests (ONLY="names" picks some)
	@.ci/packages build test
	@$(MAKE) --no-print-directory -j$$(nproc) run-tests

test-epoll: test-programs ## on epoll, the process tests that `test` runs only on io_uring
	@REST_ON_EPOLL=1 BUILD=$(BUILD) tests/run $(PROCESS_TESTS)

soak: ## the long runs of the simulator and the kill test

CODE := $(shell find client daemon docs proto shm tests -name '*.[ch]' -o -name '*.[ch]pp')
PRODUCT_SOURCES := $(filter-out tests/% docs/%,$(filter %.c,$(CODE)))
TIDIED := $(patsubst %,$(BUILD)/lint/%.tidy,$(filter %.c %.cpp,$(CODE)))

lint: ## layers, formatting, static analysis and the type checkers
	@.ci/packages build test bench lint
	@$(MAKE) --no-print-directory -j$$(nproc) lint-layers lint-format lint-types lint-tidy

lint-format:
	clang-format --dry-run -Werror $(CODE)

lint-types: $(SCHEMA).h
	$(CC) $(LANGUAGE) $(LINT_FLAGS) $(WARNINGS) -Wconversion -Werror -fsyntax-only $(PRODUCT_SOURCES)

lint-tidy: $(TIDIED)

# The analyser's default budget for each function would take minutes more.
TIDY_FLAGS := -fno-caret-diagnostics -Xclang -analyzer-config -Xclang max-nodes=40000

# With the build's warnings, this also shows that clang would compile each file without one.
$(TIDIED): $(BUILD)/lint/%.tidy: % $(filter %.h %.hpp,$(CODE)) .clang-tidy $(SCHEMA).h
	@mkdir -p $(@D)
	@echo clang-tidy $<
	@clang-tidy --quiet $< -- $(LINT_FLAGS) $(TIDY_FLAGS) \
		$(if $(filter %.cpp,$<),$(subst gnu11,gnu++17,$(LANGUAGE)),$(LANGUAGE) $(WARNINGS))
	@touch $@
