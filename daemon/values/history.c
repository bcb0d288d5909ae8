#include "daemon/values/history.h"

#include "daemon/values/build.h"

#include <errno.h>
#include <string.h>

struct reader {
    struct session *session;
    uint64_t id;
    uint64_t arena;
    uint64_t cursor; /* it has all entries before this */
    struct list link;
};

static uint64_t end_of(const struct history *history)
{
    return history->first + history->entries.count;
}

static void drop_reader(struct core *core, struct reader *reader)
{
    struct arena *arena = working_arena(core, reader->arena);
    struct history *history = arena ? &values_of(arena)->history : NULL;

    list_remove(&reader->link);
    free(reader);
    if (history && --history->readers == 0) {
        history->first = end_of(history);
        VECTOR_FREE(&history->entries);
    }
}

void history_end(struct core *core, struct session *session, uint64_t id)
{
    LIST_FOR_EACH (struct reader, reader, &core->values->history_readers, link)
        if (reader->session == session && reader->id == id)
            drop_reader(core, reader);
}

void history_end_all(struct core *core, struct session *session)
{
    LIST_FOR_EACH (struct reader, reader, &core->values->history_readers, link)
        if (reader->session == session)
            drop_reader(core, reader);
}

static int add_reader(struct core *core, struct session *session, struct arena *arena, uint64_t id)
{
    struct history *history = &values_of(arena)->history;
    uint32_t count = 0;

    LIST_FOR_EACH (struct reader, reader, &core->values->history_readers, link)
        count += reader->session == session && reader->id != id;
    if (count == SESSION_MAX_HISTORY_READERS)
        return REFUSE(core, EDQUOT, "this connection is reading %u snapshots, which is the limit",
                      count);
    history_end(core, session, id);

    struct reader *reader = must_calloc(sizeof(*reader));
    *reader = (struct reader){session, id, arena->reference, .cursor = end_of(history)};
    list_init(&reader->link);
    list_append(&core->values->history_readers, &reader->link);
    history->readers++;
    return 0;
}

int history_read(struct core *core, struct session *session, struct arena *arena, uint64_t id,
                 const uint64_t *cursor, struct history_part *out)
{
    int r = arena_check_holds_values(core, arena);
    if (r < 0)
        return r;

    const struct history *history = &values_of(arena)->history;
    *out = (struct history_part){.end = end_of(history)};
    if (!cursor)
        return add_reader(core, session, arena, id);
    LIST_FOR_EACH (struct reader, reader, &core->values->history_readers, link) {
        if (reader->session != session || reader->id != id || reader->arena != arena->reference ||
            *cursor < reader->cursor || *cursor > out->end)
            continue;
        reader->cursor = *cursor;
        out->count = min_u64(out->end - *cursor, HISTORY_ENTRIES_PER_REPLY);
        out->entries = out->count ? history->entries.items + (*cursor - history->first) : NULL;
        return 0;
    }
    return REFUSE(core, EAGAIN, "the daemon no longer has the history of this snapshot");
}

/* Gives up on the readers that are too far behind, such as one that is stopped, and discards what
 * all the others have read, if that is at least half. */
static void discard_old_entries(struct core *core, struct arena *arena)
{
    struct history *history = &values_of(arena)->history;
    uint64_t end = end_of(history);
    uint64_t oldest = end;

    LIST_FOR_EACH (struct reader, reader, &core->values->history_readers, link) {
        if (reader->arena != arena->reference)
            continue;
        if (end - reader->cursor >= HISTORY_MAX_ENTRIES)
            drop_reader(core, reader);
        else
            oldest = min_u64(oldest, reader->cursor);
    }
    size_t kept = end - oldest;
    if (history->entries.count == 0 || kept > history->entries.count / 2)
        return;
    memcpy(history->entries.items, history->entries.items + (oldest - history->first),
           kept * sizeof(struct history_entry));
    history->entries.count = kept;
    history->first = oldest;
}

void history_record(struct core *core, struct arena *arena, struct history_entry entry)
{
    struct history *history = &values_of(arena)->history;

    if (history->readers > 0 && history->entries.count == history->entries.capacity)
        discard_old_entries(core, arena);
    if (history->readers > 0)
        must(VECTOR_PUSH(&history->entries, entry));
}
