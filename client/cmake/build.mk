# What find_package(handled) reads. Making and installing these needs no CMake.

CMAKE_PACKAGE := $(patsubst client/%.in,$(BUILD)/%,$(wildcard client/cmake/*.in))

$(CMAKE_PACKAGE): $(BUILD)/%: client/%.in FORCE
	$(fill_in)

install: $(CMAKE_PACKAGE)
INSTALL_FILES += $(call into,lib/cmake/handled,644,$(CMAKE_PACKAGE))
