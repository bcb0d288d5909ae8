#include "daemon/bytes/objects.h"

#include "daemon/arenas/slots.h"
#include "daemon/arenas/trim.h"
#include "daemon/bytes/stock.h"
#include "daemon/lifetimes/destroy.h"
#include "daemon/lifetimes/events.h"
#include "daemon/lifetimes/receipts.h"
#include "daemon/lifetimes/ties.h"
#include "daemon/store/blocks.h"

#include <errno.h>

bool foreign_exists(const struct session *session, uint64_t serial)
{
    return map_find(&session->bytes->foreign, (serial & META_SIZE_MASK) + 1) != NULL;
}

static uint32_t owner_of(uint64_t meta)
{
    return meta & META_STOCK ? 0 : meta_holder(meta);
}

static void count_owned(struct core *core, struct arena *arena, uint32_t index, uint32_t owner,
                        int change)
{
    if (owner == 0)
        return;
    bool is_foreign = word_is_foreign(arena->words[index]);
    session_count_owned(session_at(core, owner), arena, index,
                        is_foreign ? 0 : meta_block_bytes(arena->metas[index]), change);
}

static void count_foreign(struct core *core, struct arena *arena, uint32_t index, int change)
{
    struct session *maker = session_at(core, tag_detail(arena->tags[index]));
    uint64_t serial = meta_size(arena->metas[index]);
    struct map_entry *handles = must_put(&maker->bytes->foreign, serial + 1);

    tie_set(tie_of(maker, arena->id), index, TIE_MAKER, change > 0);
    handles->number += (uint64_t)change;
    if (handles->number == 0) {
        map_remove(&maker->bytes->foreign, handles->key);
        event_send(core, maker, (struct event){EVENT_RELEASED, serial, 0});
    }
}

void object_tie(struct core *core, struct arena *arena, uint32_t index)
{
    count_owned(core, arena, index, owner_of(arena->metas[index]), 1);
    if (word_is_foreign(arena->words[index]))
        count_foreign(core, arena, index, 1);
}

/* Takes `change` off a cloned block's counts. True if the count that it lowers is 0 now. */
static bool drop_clone(struct contents *contents, uint32_t location, uint64_t change)
{
    struct map_entry *counts = map_find(&contents->clones, location);
    uint64_t left = counts->number -= change;

    if (left == 0)
        map_remove(&contents->clones, location);
    return change == CLONE_LIVE ? left < CLONE_LIVE : left == 0;
}

void objects_count_revoked(struct core *core, struct arena *arena, const uint64_t *handles,
                           size_t count, uint64_t bytes)
{
    struct tally *tally = &arena->contents.tally;

    if (tally->held_objects == 0)
        list_include(&core->lifetimes->reclaim.holding_arenas, &arena->life->holding_link);
    tally->objects -= count;
    tally->held_objects += count;
    tally->bytes -= bytes;
    tally->held_bytes += bytes;
    arena->frees += count;
    reclaim_add(core, handles, count, bytes);
}

void object_revoke(struct core *core, struct arena *arena, uint32_t index, uint64_t handle)
{
    struct contents *contents = &arena->contents;
    uint64_t word = arena->words[index];
    uint64_t meta = arena->metas[index];

    if (UNLIKELY(owner_of(meta) != 0))
        count_owned(core, arena, index, owner_of(meta), -1);
    slot_revoke(core, arena, index, handle);

    if (UNLIKELY(word_is_foreign(word))) {
        contents->tally.objects--;
        arena->frees++;
        count_foreign(core, arena, index, -1);
        slot_give(arena, index);
    } else {
        uint64_t bytes = meta_block_bytes(meta);
        if (UNLIKELY(meta & META_CLONED) && !drop_clone(contents, word_location(word), CLONE_LIVE))
            bytes = 0;
        objects_count_revoked(core, arena, &handle, 1, bytes);
    }

    if (UNLIKELY(meta & META_QUEUE))
        LAYERS_FOR_EACH (layer, core, queue_revoked)
            layer->queue_revoked(core, handle);
    if (UNLIKELY(meta & META_NAMED))
        names_drop_handle(core, handle);
    if (UNLIKELY(arena->life->watch_count > 0))
        events_handle_died(core, handle);
}

void object_release(struct core *core, struct arena *arena, uint32_t index)
{
    struct contents *contents = &arena->contents;
    uint32_t location = word_location(arena->words[index]);
    uint64_t meta = arena->metas[index];

    slot_give(arena, index);
    if (LIKELY(!(meta & META_CLONED)) || drop_clone(contents, location, 1)) {
        uint64_t bytes = meta_block_bytes(meta);
        block_give(&contents->heap, location, bytes);
        contents->tally.held_bytes -= bytes;
        trim_later(core, arena);
    }
    if (--contents->tally.held_objects == 0)
        arena_unheld(core, arena);
}

void object_set_owner(struct core *core, struct arena *arena, uint32_t index, struct session *owner,
                      uint64_t flags)
{
    uint64_t meta = arena->metas[index];
    uint32_t id = owner ? owner->id : 0;

    if (owner)
        session_attach(owner, arena);
    count_owned(core, arena, index, owner_of(meta), -1);
    count_owned(core, arena, index, id, 1);
    slot_before_change(arena, index);
    journal_u64(core, &arena->table_file, &arena->metas[index], meta_with_owner(meta, id) | flags);
}

/* Finds a live object. If it is still recorded as stock, settles it: a client knows its handle, so
 * it must have been issued. */
static int find_object(struct core *core, struct arena *arena, uint64_t handle, uint32_t *index)
{
    int r = arena_check_holds_bytes(core, arena);
    if (r == 0)
        r = slot_find(core, arena, handle, index);
    if (r == 0 && (arena->metas[*index] & META_STOCK))
        stock_settle_object(arena, *index);
    return r;
}

int object_adopt(struct core *core, struct session *session, struct arena *arena, uint64_t handle)
{
    uint32_t index = 0;
    int r = find_object(core, arena, handle, &index);
    if (r < 0)
        return r;
    object_set_owner(core, arena, index, session, 0);
    request_commit(core, session);
    return 0;
}

int object_disown(struct core *core, struct session *session, struct arena *arena, uint64_t handle)
{
    uint32_t index = 0;
    int r = find_object(core, arena, handle, &index);
    if (r < 0)
        return r;
    uint32_t owner = owner_of(arena->metas[index]);
    if (owner != 0 && owner != session->id)
        return REFUSE(core, EACCES, "client %u owns handle " HANDLE_FORMAT "; adopt it first",
                      owner, handle);
    object_set_owner(core, arena, index, NULL, 0);
    request_commit(core, session);
    return 0;
}

/* Publishes a slot, owned by the session, that needs no new block. `state` is its word's. */
static void publish_owned(struct core *core, struct session *session, struct arena *arena,
                          uint32_t state, uint64_t meta, uint32_t tag)
{
    uint32_t index;
    uint64_t handle = slot_take(core, arena, &index);

    session_attach(session, arena);
    persist_u64(&arena->metas[index], meta_with_owner(meta, session->id));
    persist_u32(&arena->tags[index], tag);
    journal_u64(core, &arena->table_file, &arena->words[index],
                word_free(handle_generation(handle)) | state);
    request_commit_result(core, session, handle);
    object_tie(core, arena, index);
    arena->contents.tally.objects++;
    arena->allocations++;
}

int object_clone(struct core *core, struct session *session, struct arena *arena, uint64_t handle)
{
    uint32_t index = 0;
    int r = find_object(core, arena, handle, &index);
    if (r == 0 && (arena->metas[index] & META_QUEUE))
        r = REFUSE(core, EINVAL, "handle " HANDLE_FORMAT " is a queue, which cannot be cloned",
                   handle);
    if (r == 0)
        r = slots_ensure(core, arena, 1);
    if (r < 0)
        return r;

    uint64_t word = arena->words[index];
    uint64_t meta = arena->metas[index];
    if (word_has_bytes(word)) {
        struct map_entry *counts = must_put(&arena->contents.clones, word_location(word));
        counts->number += (CLONE_LIVE + 1) * (meta & META_CLONED ? 1 : 2);
    }
    slot_before_change(arena, index);
    journal_u64(core, &arena->table_file, &arena->metas[index], meta | META_CLONED);
    publish_owned(core, session, arena, (uint32_t)word,
                  (meta | META_CLONED) & ~(META_NAMED | META_SET_ASIDE), arena->tags[index]);
    return 0;
}

int foreign_create(struct core *core, struct session *session, struct arena *arena, uint64_t serial)
{
    if (serial > META_SIZE_MASK || foreign_exists(session, serial))
        return REFUSE(core, EINVAL, "the serial number %" PRIu64 " is too high or in use", serial);
    int r = arena_check_holds_bytes(core, arena);
    if (r == 0)
        r = slots_ensure(core, arena, 1);
    if (r == 0)
        publish_owned(core, session, arena, WORD_FOREIGN, meta_make(serial, BLOCK_UNIT_BYTES, 0),
                      tag_make(0, session->id));
    return r;
}
