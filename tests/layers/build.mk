# The rule that a folder includes only those below it, and the test of its checker.

.PHONY: lint-layers

lint-layers:
	@$(PYTHON) tests/layers/check.py $(CODE)

TESTS += $(BUILD)/tests/layers
test-programs: $(BUILD)/tests/layers

$(BUILD)/tests/layers: tests/layers/test
	install -D $< $@
