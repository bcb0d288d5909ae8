# The simulator. It has a build of the core of its own, which can crash at any store.

.PHONY: soak-sim

SIM := $(BUILD)/tests/sim
SIM_SEEDS ?= 5000
SIM_FIRST_SEED ?= $(shell date +%s)

SIMULATED_SOURCES := $(CORE_SOURCES) $(wildcard daemon/requests/*.c) daemon/saving/table_snapshot.c
SIM_OBJECTS := $(patsubst %.c,$(BUILD)/objects/simulated/%.o,$(SIMULATED_SOURCES) \
	$(filter-out %/main.c %/neighbours.c %/patches.c,$(wildcard tests/sim/*.c))) $(PROTO_OBJECTS) $(SHM_OBJECTS)
SIM_LINK = $(LINK) $^ -o $@ $(foreach name,malloc calloc realloc reallocarray free,-Wl,--wrap=$(name))

$(BUILD)/objects/simulated/%.o: %.c $(SCHEMA).h
	@mkdir -p $(@D)
	$(COMPILE) -DHANDLED_SIMULATION -c $< -o $@

$(SIM): $(call objects,tests/sim/main.c tests/sim/neighbours.c tests/sim/patches.c) $(SIM_OBJECTS)
	@mkdir -p $(@D)
	$(SIM_LINK) $(TEST_LIBRARIES)

$(FUZZ)/write-seeds: $(SIM_OBJECTS)

$(BUILD)/lint/tests/sim/%.tidy $(BUILD)/lint/tests/fuzz/%.tidy: LINT_FLAGS += -DHANDLED_SIMULATION

SEEDED_TESTS += $(SIM)
seeded-programs: $(SIM)
soak: soak-sim

soak-sim: $(SIM) ## the simulator alone, on SIM_SEEDS new seeds
	$(SIM) $(SIM_FIRST_SEED) $(SIM_SEEDS)
