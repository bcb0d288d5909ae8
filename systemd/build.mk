# The units, the aliases of the man pages, and the Debian package.

.PHONY: deb

SERVICES := $(patsubst %.in,$(BUILD)/%,$(wildcard systemd/*/*.service.in))

$(SERVICES): $(BUILD)/%: %.in FORCE
	$(fill_in)
	@sed -i -e '/^@SANDBOX@$$/{r systemd/system/sandbox.conf' -e 'd}' $@

install: $(SERVICES)
INSTALL_FILES += $(foreach kind,system user,$(call into,lib/systemd/$(kind),644, \
	$(wildcard systemd/$(kind)/*.socket systemd/$(kind)/*.timer) \
	$(filter $(BUILD)/systemd/$(kind)/%,$(SERVICES))))
INSTALL_FILES += systemd/sysusers.conf:lib/sysusers.d/handled.conf:644
# A sample: the file in /etc is the administrator's, and installing again must not replace it.
INSTALL_FILES += $(call into,share/handled,644,systemd/handled.default)

# Each name in a page's NAME section is a link to the page.
page_names = $(shell sed -n '/^\.SH NAME/,/\\-/{/^\./d; s/\\-.*//; s/\\%//g; s/,/ /g; p}' $(1))
page_links = $(patsubst %,$(notdir $(1)):share/man/man3/%.3, \
	$(filter-out $(basename $(notdir $(1))),$(call page_names,$(1))))
INSTALL_LINKS += $(foreach page,$(wildcard docs/man/*.3),$(call page_links,$(page)))

DEB_MAINTAINER ?= The handled project
DEB_VERSION ?= $(VERSION)
DEB_TREE = $(BUILD)/deb/debian/handled

deb: ## a Debian package, in the build directory
	@.ci/packages build deb
	rm -rf $(BUILD)/deb
	umask 022 && $(MAKE) --no-print-directory install PREFIX=/usr DESTDIR=$(DEB_TREE)
	systemd/deb/pack $(DEB_TREE) '$(DEB_VERSION)' '$(DEB_MAINTAINER)' $(BUILD)
