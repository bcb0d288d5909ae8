.PHONY: test-upgrade

test-upgrade: ## every release's programs, library and stored state, against today's
	@.ci/packages build test
	@$(MAKE) --no-print-directory -j$$(nproc) all
	@BUILD=$(BUILD) PYTHON=$(PYTHON) CC='$(CC)' tests/upgrade/run
