# libFuzzer targets. Corpora grow under $(BUILD)/fuzz, and an input that fails is left there.

.PHONY: fuzz run-fuzzers

FUZZ_SECONDS ?= 15
FUZZ_CC ?= clang
FUZZ := $(BUILD)/fuzz
FUZZERS := requests recovery

# Tracing comparisons would slow the walks over all ids tenfold, and the mutator knows the formats.
FUZZ_FLAGS := -O1 -g -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all \
	-fno-sanitize-coverage=trace-cmp
FUZZ_SOURCES := $(CORE_SOURCES) $(wildcard daemon/requests/*.c proto/*.c shm/*.c shm/support/*.c) \
	tests/sim/memory.c $(addprefix tests/fuzz/,script.c damage.c scribble.c encode.c mutate.c \
	large_blocks.c)
REUSE_LARGE_BLOCKS := -Wl,--wrap=malloc,--wrap=calloc,--wrap=free

$(BUILD)/objects/fuzzed/%.o: %.c $(SCHEMA).h
	@mkdir -p $(@D)
	$(FUZZ_CC) $(LANGUAGE) $(WARNINGS) $(FUZZ_FLAGS) -DHANDLED_SIMULATION -MMD -MP -c $< -o $@

$(addprefix $(FUZZ)/,$(FUZZERS)): $(FUZZ)/%: $(BUILD)/objects/fuzzed/tests/fuzz/%.o \
		$(FUZZ_SOURCES:%.c=$(BUILD)/objects/fuzzed/%.o) $(BUILD)/objects/proto/handled.pb-c.o
	@mkdir -p $(@D)
	$(FUZZ_CC) $(FUZZ_FLAGS) $(REUSE_LARGE_BLOCKS) $^ -o $@ -lprotobuf-c

# tests/sim/build.mk adds the simulator's objects.
$(FUZZ)/write-seeds: $(call objects,tests/fuzz/seeds.c tests/fuzz/edit_seeds.c tests/fuzz/encode.c)
	@mkdir -p $(@D)
	$(SIM_LINK) -lprotobuf-c

$(FUZZ)/seeds: $(FUZZ)/write-seeds
	rm -rf $@ && mkdir $@ && $< $@

JSON_FUZZ_SOURCES := tests/fuzz/json.c $(addprefix client/json/,parse.c escapes.c number.c source.c syntax.c) \
	client/lib/values/builder.c $(wildcard shm/*.c shm/support/*.c)

$(FUZZ)/json: $(JSON_FUZZ_SOURCES:%.c=$(BUILD)/objects/fuzzed/%.o) \
		$(filter-out $(call objects,$(JSON_FUZZ_SOURCES)),$(LIBRARY_OBJECTS))
	@mkdir -p $(@D)
	$(FUZZ_CC) $(FUZZ_FLAGS) $^ -o $@ -lprotobuf-c

SAVED_FILE_FUZZ_SOURCES := $(filter-out tests/fuzz/%,$(FUZZ_SOURCES)) tests/fuzz/saved_file.c \
	tests/fuzz/large_blocks.c $(wildcard daemon/saving/*.c proto/saved/*.c)

$(FUZZ)/saved-file: $(SAVED_FILE_FUZZ_SOURCES:%.c=$(BUILD)/objects/fuzzed/%.o) \
		$(BUILD)/objects/proto/handled.pb-c.o
	@mkdir -p $(@D)
	$(FUZZ_CC) $(FUZZ_FLAGS) $(REUSE_LARGE_BLOCKS) $^ -o $@ -lprotobuf-c -lxxhash

$(FUZZ)/saved-seeds: tests/upgrade/format_1.py
	mkdir -p $@ && $(PYTHON) $< >$@/file && $(PYTHON) $< --stream >$@/stream

run-fuzzers: $(addprefix fuzz-,$(FUZZERS) json saved-file)

FUZZ_SEEDS = $(FUZZ)/seeds
fuzz-json: FUZZ_SEEDS = tests/fuzz/json-seeds
fuzz-saved-file: FUZZ_SEEDS = $(FUZZ)/saved-seeds
fuzz-saved-file: $(FUZZ)/saved-seeds

$(addprefix fuzz-,$(FUZZERS)): $(FUZZ)/seeds

# libFuzzer's default schedule searches a long list for each feature of each run.
fuzz-%: $(FUZZ)/%
	@mkdir -p $<.corpus
	@$< -max_total_time=$(FUZZ_SECONDS) -max_len=16384 -timeout=60 -entropic=0 \
		-artifact_prefix=$<. $<.corpus $(FUZZ_SEEDS) >$<.log 2>&1 || \
		{ grep -v '^#[0-9]*\s\|NEW_FUNC' $<.log; exit 1; }
	@echo "$*: $$(tail -n 1 $<.log)"

fuzz: ## fuzz the request decoder, recovery, the JSON parser and saved files, for FUZZ_SECONDS each
	@.ci/packages build verify
	@$(MAKE) --no-print-directory -j$$(nproc) run-fuzzers
