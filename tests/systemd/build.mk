# The units, checked offline in `make test`, and under a real systemd in a virtual machine.

.PHONY: test-systemd

TESTS += $(BUILD)/tests/units
test-programs: $(BUILD)/tests/units
$(BUILD)/tests/units: tests/systemd/units
	@mkdir -p $(@D)
	ln -sfr $< $@

MACHINE ?= $(BUILD)/machine

# It takes minutes to make, so it has no prerequisites: delete it to get a new one.
$(MACHINE)/root.img:
	tests/systemd/make-root $(MACHINE)/root
	cp tests/systemd/guest.service $(MACHINE)/root/etc/systemd/system
	cp -L $(MACHINE)/root/vmlinuz $(MACHINE)/root/initrd.img $(MACHINE)
	mke2fs -q -F -t ext4 -d $(MACHINE)/root $@ 1G
	rm -rf --one-file-system $(MACHINE)/root

$(MACHINE)/holder: $(BUILD)/objects/tests/systemd/holder.o | $(SHARED_LIBRARY)
	@mkdir -p $(@D)
	$(LINK) $< -o $@ $(USE_LIBRARY)

test-systemd: ## install the package under a real systemd, in qemu (the first run needs root)
	@.ci/packages build systemd deb
	@$(MAKE) --no-print-directory $(MACHINE)/root.img $(MACHINE)/holder $(BUILD)/examples/hello
	@$(MAKE) --no-print-directory deb
	cp $(BUILD)/handled_$(DEB_VERSION)_amd64.deb $(MACHINE)/handled.deb
	tests/systemd/boot $(MACHINE) $(MACHINE)/handled.deb $(MACHINE)/holder $(BUILD)/examples/hello \
		tests/systemd/guest tests/systemd/rebooted tests/systemd/common.sh tests/package/checks.sh
