# handlectl. It links the static libraries, so that it runs under any prefix.

HANDLECTL := $(BUILD)/bin/handlectl
HANDLECTL_OBJECTS := $(call objects,client/handlectl/*.c client/handlectl/*/*.c)

$(HANDLECTL_OBJECTS): | $(BUILD)/minimums/programs

$(HANDLECTL): $(HANDLECTL_OBJECTS) $(SAVED_FILE_OBJECTS) $(call objects,shm/support/vector.c) \
		$(BUILD)/lib/libhandled-json.a $(STATIC_LIBRARY)
	@mkdir -p $(@D)
	$(LINK) $^ -o $@ -lprotobuf-c -lxxhash -lncursesw -ltinfo -lm

all: $(HANDLECTL)

INSTALL_FILES += $(call into,bin,755,$(HANDLECTL))
INSTALL_FILES += client/handlectl/completion.bash:share/bash-completion/completions/handlectl:644

$(call process_tests,tests/process/handlectl/*.c): | $(HANDLECTL)
