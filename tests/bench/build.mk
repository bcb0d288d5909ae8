.PHONY: bench run-bench

BENCH := $(BUILD)/tests/bench
BENCH_PEERS := $(patsubst %.cpp,$(BUILD)/objects/%.o,$(wildcard tests/bench/*.cpp))
ICEORYX_FLAGS := $(addprefix -isystem ,$(wildcard /usr/include/iceoryx/v*))
LINT_FLAGS += $(ICEORYX_FLAGS)

# Compiled as a user's program is, without the flags that tune the product.
$(BUILD)/objects/tests/bench/%.o: CODE_FLAGS := -fPIE
$(BUILD)/objects/tests/bench/%.o: CPPFLAGS += $(ICEORYX_FLAGS)

$(BENCH_PEERS): $(BUILD)/objects/%.o: %.cpp
	@mkdir -p $(@D)
	$(CXX) -std=gnu++17 -I. -Iclient/include -DNDEBUG -MMD -MP $(CPPFLAGS) $(CFLAGS) -c $< -o $@

$(BENCH): $(call objects,tests/bench/*.c) $(BENCH_PEERS) $(PROTO_OBJECTS) $(SHM_OBJECTS) | all
	@mkdir -p $(@D)
	$(LINK) $^ -o $@ $(USE_LIBRARY) -lhandled-json -ljansson -lhiredis -lzmq -llmdb -lsimdjson \
		-liceoryx_binding_c -lprotobuf-c -lstdc++ -lm

run-bench: $(BENCH)
	@$(BENCH) --chart $(BUILD)/performance.svg $(ONLY)

bench: ## install the peers and compare with them (ONLY="groups" picks some)
	@.ci/packages build bench
	@$(MAKE) --no-print-directory -s -j$$(nproc) $(BENCH)
	@$(MAKE) --no-print-directory -s run-bench $(if $(ONLY),,bench-python)
