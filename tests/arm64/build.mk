# The process tests on arm64: cross-built, and run under Debian's arm64 kernel in an emulated machine.
# qemu's user mode would be quicker, but has no io_uring, seccomp, ptrace or robust futexes.

.PHONY: test-arm64 arm64-programs

ARM64 := $(BUILD)/arm64
ARM64_TOOLS := aarch64-linux-gnu
ARM64_TESTS = $(or $(ONLY),$(notdir $(PROCESS_TESTS)))

# It takes a download to make, so it has no prerequisites: delete it to get a new one.
$(ARM64)/root/etc/passwd:
	tests/arm64/make-root $(ARM64)/root

# Made by the cross-compiling make below.
arm64-programs: all $(EXAMPLES) $(DEMO) $(addprefix $(BUILD)/tests/,$(ARM64_TESTS))

test-arm64: ## cross-build, and run the process tests in qemu (ONLY="names" picks some)
	@.ci/packages build arm64
	@$(MAKE) --no-print-directory $(ARM64)/root/etc/passwd
	@$(MAKE) --no-print-directory -j$$(nproc) arm64-programs BUILD=$(ARM64)/build PYTHON=false \
		CC='$(ARM64_TOOLS)-gcc --sysroot=$(ARM64)/root' CFLAGS='$(CFLAGS) -Werror' \
		LD=$(ARM64_TOOLS)-ld AR=$(ARM64_TOOLS)-ar OBJCOPY=$(ARM64_TOOLS)-objcopy
	@tests/arm64/boot $(ARM64) $(ARM64_TESTS)
