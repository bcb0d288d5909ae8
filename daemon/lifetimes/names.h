/* Names for handles. Each is a record in the state file, committed by its handle word. A record
 * whose handle is stale counts as unused, so a free and its unbinding need not be atomic. */
#pragma once

#include "daemon/store/bits.h"
#include "daemon/store/text_index.h"
#include "shm/support/list.h"

struct arena;
struct core;
struct session;

/* Exists while it is bound or watched. */
struct name {
    struct text_entry entry;
    uint64_t handle;
    uint32_t record;
    struct list same_handle; /* a ring without a head */
    struct list watches;
    char text[];
};

struct names {
    struct text_index index;
    struct map by_handle;
    struct bitset unused_records;
    uint32_t count;
};

/* What the name stands for, as far as the session may know: 0 if it is unbound or not theirs. */
uint64_t name_visible_handle(const struct core *core, const struct session *session,
                             uint64_t handle);
int name_lookup(struct core *core, const struct session *session, struct text text,
                uint64_t *handle);

/* Binds the name, or with handle 0 unbinds it. If `expected` is not NULL and the name stands for
 * something else, -EAGAIN. Either way the previous handle becomes the request's result. */
int name_bind(struct core *core, struct session *session, struct text text, uint64_t handle,
              const uint64_t *expected);

void names_drop_handle(struct core *core, uint64_t handle);
void names_drop_damaged(struct core *core, const struct arena *arena);

/* Makes every waiting client look again. */
void names_ring_all(struct core *core);

/* Finds or makes the entry; put it back when it may have lost its last use. */
struct name *name_get(struct core *core, struct text text);
void name_put(struct core *core, struct name *name);

/* NULL if the records are well-formed, else their fault. */
const char *names_fault(const struct core *core);

/* For the audit: NULL if the daemon's index agrees with the record of this number. */
const char *name_binding_fault(const struct core *core, uint32_t number);

void names_recover(struct core *core);
void names_free(struct core *core);
