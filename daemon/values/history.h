/* Keeps the history that proto/history.h describes, for as long as it has readers. It is in private
 * memory, so it takes no room from the arena, and its readers start again after a restart. */
#pragma once

#include "daemon/lifetimes/session.h"
#include "proto/history.h"

/* A cursor counts an arena's entries from the first ever. */
struct history {
    VECTOR(struct history_entry) entries;
    uint64_t first; /* the cursor of entries.items[0] */
    uint32_t readers;
};

struct history_part {
    struct history_entry *entries; /* they last until the next call into the core */
    size_t count;
    uint64_t end; /* the cursor after all that there is so far */
};

/* Without a cursor, the reader starts now. */
int history_read(struct core *core, struct session *session, struct arena *arena, uint64_t id,
                 const uint64_t *cursor, struct history_part *out);
void history_end(struct core *core, struct session *session, uint64_t id);
void history_end_all(struct core *core, struct session *session);

void history_record(struct core *core, struct arena *arena, struct history_entry entry);
