/* What the JSON benchmark asks of each library. */
#pragma once

#include <handled/base.h>

HD_BEGIN_DECLS

#define PATH_MAX_STEPS 16U

/* From the root to a leaf. A step without a key is an index. */
struct path {
    size_t length;
    struct {
        const char *key;
        size_t size;
    } steps[PATH_MAX_STEPS];
};

/* A walk visits every value. It adds 1 for each, and the length of each key and string. */

void *rapidjson_parse(const char *text, size_t length);
uint64_t rapidjson_walk(void *document);
void rapidjson_free(void *document);

/* The bytes that its allocator has handed out. */
size_t rapidjson_bytes(void *document);

void *simdjson_parse(const char *text, size_t length);
void simdjson_free(void *document);

HD_END_DECLS
