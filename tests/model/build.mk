# The checks of the lock-free code: Spin on its protocols, ThreadSanitizer on the library.

.PHONY: model model-checks test-threads

# A model names its broken variants in lines of the form "Fails with VARIANT: why".
MODELS := $(basename $(notdir $(shell grep -l 'Fails with' tests/model/*.pml)))
variants_of = AS_BUILT $(shell sed -n 's/.*Fails with \([A-Z_]*\):.*/\1/p' tests/model/$(1).pml)
MODEL_CHECKS := $(foreach model,$(MODELS),\
	$(patsubst %,$(BUILD)/model/$(model)/%/checked,$(call variants_of,$(model))))

model: ## check the shared-memory protocols with Spin
	@.ci/packages build verify
	@$(MAKE) --no-print-directory -j$$(nproc) model-checks

model-checks: $(MODEL_CHECKS)

$(MODEL_CHECKS): $(BUILD)/model/%/checked: tests/model/check $(wildcard tests/model/*.pml)
	@tests/model/check tests/model/$(*D).pml $(*F) $(@D)
	@touch $@

THREADED_TESTS := $(addprefix $(BUILD)/tsan/tests/,threads async_scopes work_queues)

# ThreadSanitizer does not model fences, and gcc warns of each; ours order other processes' memory.
test-threads: ## the threaded client tests under ThreadSanitizer
	@.ci/packages build test
	@$(MAKE) --no-print-directory -j$$(nproc) BUILD=$(BUILD)/tsan SANITIZE=thread \
		CFLAGS='$(CFLAGS) -Wno-tsan' $(THREADED_TESTS)
	@TSAN_OPTIONS=halt_on_error=1 BUILD=$(BUILD)/tsan tests/run $(THREADED_TESTS)

.PHONY: soak-readers
soak: soak-readers
soak-readers: $(BUILD)/tests/stress
	STRESS_SECONDS=30 $<
