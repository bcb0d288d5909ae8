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

# The last release's package and holder, to upgrade from.
$(MACHINE)/released.deb: tests/upgrade/releases
	rm -rf $(MACHINE)/released && mkdir -p $(MACHINE)/released
	git archive $(lastword $(file <$<)) | tar -x -C $(MACHINE)/released
	env -u MAKEFLAGS make -s -C $(MACHINE)/released -j$$(nproc) BUILD=build deb build/machine/holder
	cp $(MACHINE)/released/build/machine/holder $(MACHINE)/released-holder
	cp $(MACHINE)/released/build/handled_*.deb $@

test-systemd: ## install the package under a real systemd, in qemu (the first run needs root)
	@.ci/packages build systemd upgrade deb
	@$(MAKE) --no-print-directory -j$$(nproc) all $(BUILD)/examples/hello \
		$(addprefix $(MACHINE)/,root.img holder released.deb)
	@$(MAKE) --no-print-directory deb
	cp $(BUILD)/handled_$(DEB_VERSION)_amd64.deb $(MACHINE)/handled.deb
	tests/systemd/boot $(MACHINE) $(addprefix $(MACHINE)/,handled.deb holder released.deb released-holder) \
		$(BUILD)/examples/hello tests/systemd/*-boot tests/systemd/common.sh tests/package/checks.sh
