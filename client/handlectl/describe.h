/* The records and words that several commands share. */
#pragma once

#include "client/handlectl/output/table.h"
#include "client/handlectl/snapshot.h"

struct record arena_record(const struct hd_arena_info *info);
const char *arena_kind(const struct hd_arena_info *info);

/* Resident, but in no object. */
uint64_t arena_free_bytes(const struct hd_arena_info *info);

/* The share of the resident memory that is free, but that no trim can give back. */
uint64_t arena_fragmentation_percent(const struct hd_arena_info *info);

/* The arena as it is now, for --json after a command that is silent to people. */
void report_arena(hd_arena arena);

/* handlectl never counts itself. */
static inline uint64_t other_clients(const struct hd_status_info *status)
{
    return saturating_sub(status->clients, 1);
}

const char *client_user(const struct client *client); /* NULL: not known */

/* Such as "viewer[4711]"; the caller's to free. */
char *client_label(const struct snapshot *snapshot, uint32_t id);

static inline enum tone tone_if(bool condition, enum tone tone)
{
    return condition ? tone : TONE_PLAIN;
}

/* What a client pins, in every table of clients. */
#define HOLD_FIELDS(client)                                            \
    FIELD(COUNT, "pins", "PINS", (client)->pins),                      \
        FIELD(COUNT, "retains", "RETAINS", (client)->retains),         \
        FIELD(COUNT, "guards", "GUARDS", (client)->guards),            \
        FIELD(BYTES, "held_bytes", "HOLDS BACK", (client)->held_bytes, \
              .tone = tone_if((client)->held_bytes > 0, TONE_WARNING))

/* A copy of hd_object_info. A freed object that pins hold has `size` as rounded up. */
struct object {
    hd_handle handle;
    hd_arena arena;
    uint64_t size;
    char *type;
    uint32_t flags, owner;
    bool is_freed;
};

/* `out->type` is the caller's to free. */
int object_inspect(hd_handle handle, struct object *out);
const char *object_kind(const struct object *object);

/* Adds to a list for people, which starts as NULL. The item at LISTED_MAX becomes "...". */
#define LISTED_MAX 3U
void extend_list(char **list, size_t position, const char *item);

/* Each is a list for people and the caller's to free, or NULL if there is none. */
char *object_names(const struct snapshot *snapshot, hd_handle handle);
char *object_holders(const struct snapshot *snapshot, hd_handle handle);

/* The same two, in full, as members of the open JSON object. */
void object_print_references(const struct snapshot *snapshot, hd_handle handle);
