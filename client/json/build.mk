# libhandled-json. It uses libhandled as any program does, through the public headers.

JSON_OBJECTS := $(call objects,client/json/*.c) $(PRINT_OBJECTS) \
	$(call objects,shm/support/map.c shm/support/pointer.c shm/support/text.c shm/support/vector.c)
JSON_SHARED_LIBRARY := $(BUILD)/lib/libhandled-json.so
JSON_STATIC_LIBRARY := $(BUILD)/lib/libhandled-json.a

# It finds libhandled beside itself, under any prefix.
JSON_NEEDS := -L$(BUILD)/lib -Wl,-rpath,'$$ORIGIN' -lhandled

all: $(JSON_SHARED_LIBRARY) $(JSON_STATIC_LIBRARY)

$(JSON_SHARED_LIBRARY): $(JSON_OBJECTS) client/json/libhandled-json.map | $(SHARED_LIBRARY)
	$(call shared_library,client/json/libhandled-json.map,$(JSON_NEEDS))

$(JSON_STATIC_LIBRARY): $(JSON_OBJECTS)
	$(static_library)

$(eval $(call install_library,handled-json,client/json/handled-json.pc.in))

JSON_TESTS := $(call process_tests,tests/process/json/*.c tests/process/values/*.c)
$(JSON_TESTS): EXTRA_LIBRARIES += -lhandled-json
$(JSON_TESTS): | $(JSON_SHARED_LIBRARY)
