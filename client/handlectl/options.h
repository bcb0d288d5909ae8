/* The command line: options anywhere, and operands. */
#pragma once

#include "client/handlectl/program.h"

enum option_id {
    OPTION_SOCKET,
    OPTION_JSON,
    OPTION_HELP,
    OPTION_VERSION,
    OPTION_QUIET,
    OPTION_LIMIT,
    OPTION_ALL,
    OPTION_CLIENTS,
    OPTION_QUEUES,
    OPTION_SORT,
    OPTION_INTERVAL,
    OPTION_COUNT,
    OPTION_MAX_BYTES,
    OPTION_MAX_OBJECTS,
    OPTION_MODE,
    OPTION_GROUP,
    OPTION_VALUES,
    OPTION_CAPACITY,
    OPTION_BROADCAST,
    OPTION_UNBOUNDED,
    OPTION_MAX_DELIVERIES,
    OPTION_NAME,
    OPTION_TYPE,
    OPTION_HEX,
    OPTION_REPLACE,
    OPTION_EXPECT,
    OPTION_TIMEOUT,
    OPTION_PRETTY,
    OPTION_RAW,
    OPTION_LINES,
    OPTION_RELAXED,
    OPTION_ARENA,
    OPTION_BY_NAME,
    OPTION_BY_NUMBER,
    OPTION_IDS,
};

/* A set of options has a bit for each. */
#define OPTION_BIT(id) (UINT64_C(1) << (id))
#define TAKES(name) OPTION_BIT(OPTION_##name)
#define COMMON_OPTIONS (TAKES(SOCKET) | TAKES(JSON) | TAKES(HELP) | TAKES(VERSION))

struct option {
    const char *name;
    const char *value; /* NULL: it takes none */
    const char *summary;
};
extern const struct option options[OPTION_IDS];

struct arguments {
    char **operands;
    size_t count;
    const char *options[OPTION_IDS]; /* NULL: not given */
};

/* `operands` is the caller's to free. */
struct arguments arguments_parse(int argc, char **argv);

void arguments_exclude(const struct arguments *arguments, enum option_id one, enum option_id other);

/* NULL if there are fewer. */
static inline const char *operand(const struct arguments *arguments, size_t index)
{
    return index < arguments->count ? arguments->operands[index] : NULL;
}
