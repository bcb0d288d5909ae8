# One non-recursive build. All output goes under $(BUILD); `make help` lists the targets.

ifeq ($(filter grouped-target,$(.FEATURES)),)
$(error handled needs GNU make 4.3 or later, and this is $(MAKE_VERSION))
endif

PREFIX ?= /usr/local
BUILD ?= build
CFLAGS ?= -O2 -g
PYTHON ?= /usr/bin/python3
OBJCOPY ?= objcopy

VERSION := $(shell sed -n 's/^.define HD_VERSION "\(.*\)"/\1/p' client/include/handled/base.h)
ABI := 1

WARNINGS := -Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes
LANGUAGE := -std=gnu11 -D_GNU_SOURCE -I. -Iclient/include -isystem $(BUILD)/generated
SANITIZER := $(if $(SANITIZE),-fsanitize=$(SANITIZE) -fno-sanitize-recover=all)
# Neighbouring counters that are merged into one vector stall the next load of either.
CODE_FLAGS := -fPIC -fvisibility=hidden -fno-semantic-interposition -fno-plt -fno-tree-slp-vectorize
# Some distributions add -flto, under which the static libraries could not hide their symbols.
COMPILE = $(CC) $(LANGUAGE) $(WARNINGS) $(CODE_FLAGS) -MMD -MP $(SANITIZER) $(CPPFLAGS) $(CFLAGS) \
	-fno-lto
LINK = $(CC) $(SANITIZER) $(CFLAGS) $(LDFLAGS) -pthread -Wl,-z,relro,-z,now

objects = $(patsubst %.c,$(BUILD)/objects/%.o,$(wildcard $(1)))

# A process test's program is named after its source, whichever folder that is in.
process_tests = $(patsubst %.c,$(BUILD)/tests/%,$(notdir $(wildcard $(1))))

SCHEMA := $(BUILD)/generated/proto/handled.pb-c
SHM_OBJECTS := $(call objects,shm/*.c shm/*/*.c)
PROTO_OBJECTS := $(call objects,proto/*.c) $(BUILD)/objects/proto/handled.pb-c.o
SAVED_FILE_OBJECTS := $(call objects,proto/saved/*.c)
CORE_SOURCES := $(filter-out daemon/requests/% daemon/saving/% daemon/server/%,$(wildcard daemon/*/*.c))
DAEMON_OBJECTS := $(call objects,daemon/*/*.c daemon/server/*/*.c)
PRINT_OBJECTS := $(call objects,client/print/*.c)
LIBRARY_OBJECTS := $(call objects,client/lib/*.c client/lib/*/*.c) $(PRINT_OBJECTS) \
	$(PROTO_OBJECTS) $(SHM_OBJECTS)

DAEMON := $(BUILD)/bin/handled
SHARED_LIBRARY := $(BUILD)/lib/libhandled.so
STATIC_LIBRARY := $(BUILD)/lib/libhandled.a

# For programs in $(BUILD)/*/ that use the library as it was built.
USE_LIBRARY := -L$(BUILD)/lib -Wl,-rpath,'$$ORIGIN/../lib' -lhandled

.DELETE_ON_ERROR:
.SECONDARY:
.PHONY: all install uninstall help clean FORCE

all: $(DAEMON) $(SHARED_LIBRARY) $(STATIC_LIBRARY) ## the daemon, the libraries and handlectl

# Before a part is first compiled, its compiler and libraries must be new enough.
$(BUILD)/minimums/%: .ci/minimums
	@.ci/minimums $* $(CC) $(LANGUAGE) $(CPPFLAGS) $(CFLAGS)
	@mkdir -p $(@D) && touch $@

$(DAEMON_OBJECTS) $(SAVED_FILE_OBJECTS): | $(BUILD)/minimums/programs

$(SCHEMA).c $(SCHEMA).h &: proto/handled.proto | $(BUILD)/minimums/library
	@mkdir -p $(BUILD)/generated
	protoc-c --c_out=$(BUILD)/generated $<

$(BUILD)/objects/proto/handled.pb-c.o: $(SCHEMA).c
	@mkdir -p $(@D)
	$(COMPILE) -c $< -o $@

$(BUILD)/objects/%.o: %.c $(SCHEMA).h
	@mkdir -p $(@D)
	$(COMPILE) -c $< -o $@

$(DAEMON): $(DAEMON_OBJECTS) $(SAVED_FILE_OBJECTS) $(PROTO_OBJECTS) $(SHM_OBJECTS)
	@mkdir -p $(@D)
	$(LINK) $^ -o $@ -luring -lsystemd -lprotobuf-c -lxxhash

# Each of the daemon's layers must link with only those below it. This finds a call upward that was
# declared by hand, which the check of the includes cannot see.
daemon_layer = $(filter $(BUILD)/objects/daemon/$(1)/%,$(DAEMON_OBJECTS))
daemon_layers_below = $(shell sed -n '/^\#/d; /\<$(1)\>/q; p' daemon/LAYERS)

$(BUILD)/lint/daemon/%.so: $(DAEMON_OBJECTS) $(SAVED_FILE_OBJECTS) $(PROTO_OBJECTS) $(SHM_OBJECTS) daemon/LAYERS
	@mkdir -p $(@D)
	@$(LINK) -shared -Wl,-z,defs -o $@ $(SAVED_FILE_OBJECTS) $(PROTO_OBJECTS) $(SHM_OBJECTS) \
		$(foreach layer,$* $(call daemon_layers_below,$*),$(call daemon_layer,$(layer))) \
		-lprotobuf-c -lxxhash

lint-layers: $(patsubst %,$(BUILD)/lint/daemon/%.so,$(call daemon_layers_below,server))

# $(call shared_library,VERSION SCRIPT,LIBRARIES). Never unloaded: threads' destructors live in it.
define shared_library
	@mkdir -p $(@D)
	$(LINK) -shared -Wl,-soname,$(@F).$(ABI),--version-script,$(1),-z,nodelete \
		-Wl,-Bsymbolic-functions $(filter %.o,$^) -o $@.$(VERSION) $(2)
	ln -sf $(@F).$(VERSION) $@.$(ABI)
	ln -sf $(@F).$(ABI) $@
endef

# One object with the internal symbols made local, so that they cannot clash with a program's.
define static_library
	@mkdir -p $(@D)
	$(LD) -r $(filter %.o,$^) -o $(BUILD)/objects/$(@F:.a=.o)
	$(OBJCOPY) --localize-hidden $(BUILD)/objects/$(@F:.a=.o)
	$(AR) rcs $@ $(BUILD)/objects/$(@F:.a=.o)
endef

$(SHARED_LIBRARY): $(LIBRARY_OBJECTS) client/lib/libhandled.map
	$(call shared_library,client/lib/libhandled.map,-lprotobuf-c)

$(STATIC_LIBRARY): $(LIBRARY_OBJECTS)
	$(static_library)

# Destinations are under the prefix. A file is SOURCE:DESTINATION:MODE, a link TARGET:DESTINATION.
into = $(foreach file,$(3),$(file):$(1)/$(notdir $(file)):$(2))
field = $(word $(1),$(subst :, ,$(2)))
destination = "$(DESTDIR)$(PREFIX)/$(call field,2,$(1))"
define newline


endef

# $(eval $(call install_library,NAME,PKG-CONFIG TEMPLATE))
define install_library
INSTALL_FILES += $(call into,lib,644,$(BUILD)/lib/lib$(1).a $(BUILD)/lib/lib$(1).so.$(VERSION))
INSTALL_FILES += $(call into,lib/pkgconfig,644,$(BUILD)/$(1).pc)
INSTALL_LINKS += lib$(1).so.$(VERSION):lib/lib$(1).so.$(ABI) lib$(1).so.$(ABI):lib/lib$(1).so
install: $(BUILD)/$(1).pc
$(BUILD)/$(1).pc: $(2) FORCE
	$$(fill_in)
endef

# Makes a file from a template, again on every install, since the prefix may have changed.
define fill_in
	@mkdir -p $(@D)
	sed 's|@PREFIX@|$(PREFIX)|g; s|@VERSION@|$(VERSION)|g; s|@ABI@|$(ABI)|g' $< >$@.new && mv -f $@.new $@
endef

INSTALL_FILES += $(call into,bin,755,$(DAEMON))
INSTALL_FILES += $(call into,include/handled,644,$(wildcard client/include/handled/*.h*))
INSTALL_FILES += $(call into,include/handled/cxx,644,$(wildcard client/include/handled/cxx/*.hpp))
$(eval $(call install_library,handled,client/lib/handled.pc.in))

install: all ## install under PREFIX, and DESTDIR if set
	$(foreach file,$(INSTALL_FILES),install -D -m $(call field,3,$(file)) \
		$(call field,1,$(file)) $(call destination,$(file))$(newline))
	$(foreach link,$(INSTALL_LINKS),ln -sf $(call field,1,$(link)) $(call destination,$(link))$(newline))

uninstall: ## remove what install put there
	rm -f $(foreach entry,$(INSTALL_FILES) $(INSTALL_LINKS),$(call destination,$(entry)))

help: ## this list
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/\1\t\2/p' $(filter-out %.d,$(MAKEFILE_LIST)) | expand -t 16

clean: ## remove all output
	rm -rf $(BUILD)

# Each folder adds its own part, by giving `all`, `install`, `lint` and the like more prerequisites.
include $(wildcard client/*/build.mk docs/build.mk systemd/build.mk) tests/build.mk
include $(wildcard tests/*/build.mk)
-include $(shell find $(BUILD)/objects -name '*.d' 2>/dev/null)
