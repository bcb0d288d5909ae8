.PHONY: test-upgrade

# It is quick, and needs no release's source, so `make test` runs it too.
TESTS += $(BUILD)/tests/saved_formats
test-programs: $(BUILD)/tests/saved_formats
$(BUILD)/tests/saved_formats: tests/upgrade/saved_formats
	@mkdir -p $(@D)
	ln -sfr $< $@

test-upgrade: ## every release's programs, library, stored state and saved files, against today's
	@.ci/packages build test upgrade
	@$(MAKE) --no-print-directory -j$$(nproc) all
	@BUILD=$(BUILD) PYTHON=$(PYTHON) tests/upgrade/saved_formats
	@BUILD=$(BUILD) PYTHON=$(PYTHON) CC='$(CC)' tests/upgrade/run
