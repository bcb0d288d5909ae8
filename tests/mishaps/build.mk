# The seeded test of the client library. It is one program of several files.

.PHONY: soak-mishaps

MISHAPS := $(BUILD)/tests/mishaps
MISHAP_SEEDS ?= 30

$(MISHAPS): $(call objects,tests/mishaps/*.c) $(TEST_SUPPORT) \
		| $(DAEMON) $(SHARED_LIBRARY) $(BUILD)/lib/libhandled-json.so
	@mkdir -p $(@D)
	$(LINK) $(filter %.o,$^) -o $@ $(USE_LIBRARY) -lhandled-json $(TEST_LIBRARIES)

SEEDED_TESTS += $(MISHAPS)
seeded-programs: $(MISHAPS)
soak: soak-mishaps

soak-mishaps: $(MISHAPS) ## disturb every library call, with MISHAP_SEEDS new seeds
	for seed in $$(shuf -i 2-999999999 -n $(MISHAP_SEEDS)); do SEED=$$seed $< || exit; done
