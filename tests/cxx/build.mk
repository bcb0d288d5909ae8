# The C++ header, under both compilers, and the CMake package. Compiling is most of their time,
# which is why `make test` leaves them out.

.PHONY: test-cxx cxx-programs

CXX_STRICTLY := -Iclient/include -Wall -Wextra -Wconversion -Wsign-conversion -Wshadow -Wpedantic -Werror
CXX_HEADERS := $(wildcard client/include/handled/*.h* client/include/handled/cxx/*)
CXX_SOURCES := $(wildcard tests/cxx/*.cpp)
CXX_COMPILERS := g++ clang++
CXX_OBJECTS := $(CXX_COMPILERS:%=$(BUILD)/objects/tests/cxx/%.o)
CXX_TESTS := $(CXX_COMPILERS:%=$(BUILD)/tests/cxx-%)

# The stem is the compiler. All of the sources are compiled as one, to read the headers only once.
$(CXX_OBJECTS): $(BUILD)/objects/tests/cxx/%.o: $(CXX_SOURCES)
	@mkdir -p $(@D)
	printf '#include "%s"\n' $(CXX_SOURCES) >$(@:.o=.cpp)
	$* -std=c++17 -I. $(CXX_STRICTLY) $(CXX_VARIANT) -MMD -MP -c $(@:.o=.cpp) -o $@

# One of the two has no RTTI, which must not change a tag.
$(BUILD)/objects/tests/cxx/clang++.o: CXX_VARIANT = -fno-rtti
$(BUILD)/objects/tests/cxx/g++.o: CXX_VARIANT = $(SANITIZER)

$(CXX_TESTS): $(BUILD)/tests/cxx-%: $(BUILD)/objects/tests/cxx/%.o $(TEST_SUPPORT) | all
	@mkdir -p $(@D)
	$(LINK) $^ -o $@ $(USE_LIBRARY) -lhandled-json $(TEST_LIBRARIES) -lstdc++

# As C++20 and optimized, which the programs above are not.
$(BUILD)/examples/tour: docs/examples/tour.cpp $(CXX_HEADERS) | all
	@mkdir -p $(@D)
	g++ -std=c++20 -O2 $(CXX_STRICTLY) $(SANITIZER) $< -o $@ -lhandled-json $(USE_LIBRARY)

cxx-programs: $(CXX_TESTS) $(BUILD)/examples/tour

test-cxx: ## the C++ header under g++ and clang++, and find_package(handled)
	@.ci/packages build test cxx
	@$(MAKE) --no-print-directory -j$$(nproc) cxx-programs
	@BUILD=$(BUILD) tests/run tests/package/cmake tests/cxx/refusals $(CXX_TESTS)
