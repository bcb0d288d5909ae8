# What is shipped. `test-package` builds a clone from nothing, which takes too long for `make test`.

.PHONY: test-package

SHIPPING_TESTS := $(BUILD)/tests/manual $(BUILD)/tests/symbols
TESTS += $(SHIPPING_TESTS)
test-programs: $(SHIPPING_TESTS)

$(SHIPPING_TESTS): $(BUILD)/tests/%: tests/package/%
	@mkdir -p $(@D)
	ln -sfr $< $@

test-package: ## install a clone of HEAD, its Debian package and its wheel, and use them
	@.ci/packages build test cxx deb lintian
	@tests/run $(addprefix tests/package/,install wheel minimums)
