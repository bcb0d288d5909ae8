#include "daemon/lifetimes/names.h"

#include "daemon/arenas/budget.h"
#include "daemon/arenas/slots.h"
#include "daemon/arenas/state_pages.h"
#include "daemon/lifetimes/events.h"
#include "daemon/lifetimes/receipts.h"

#include <errno.h>
#include <string.h>

static struct name *find(const struct core *core, struct text text)
{
    struct text_entry *entry = text_index_find(&core->lifetimes->names.index, text);
    return entry ? CONTAINER_OF(entry, struct name, entry) : NULL;
}

struct name *name_get(struct core *core, struct text text)
{
    struct name *name = find(core, text);
    if (name)
        return name;

    name = must_calloc(sizeof(*name) + text.length);
    memcpy(name->text, text.bytes, text.length);
    name->entry.text = (struct text){name->text, text.length};
    list_init(&name->same_handle);
    list_init(&name->watches);
    text_index_add(&core->lifetimes->names.index, &name->entry);
    return name;
}

void name_put(struct core *core, struct name *name)
{
    if (name->handle != 0 || !list_is_empty(&name->watches))
        return;
    text_index_remove(&core->lifetimes->names.index, &name->entry);
    free(name);
}

static void ring(struct core *core, uint32_t bell)
{
    uint32_t *futex = &core->directory->name_bells[bell];
    persist_u32(futex, *futex + 1);
    core->backing->wake(core->backing, futex);
}

void names_ring_all(struct core *core)
{
    for (uint32_t bell = 0; bell < NAME_BELLS; bell++)
        ring(core, bell);
}

/* This and unlink_handle() update the private indexes, after the name's record has been
 * committed. */
static void link_handle(struct core *core, struct name *name, uint32_t record)
{
    const struct name_record *stored = &core->state->names[record];
    struct map_entry *first = must_put(&core->lifetimes->names.by_handle, stored->handle);
    struct arena *arena = arena_at(core, stored->handle);

    name->handle = stored->handle;
    name->record = record;
    if (first->pointer)
        list_append(&((struct name *)first->pointer)->same_handle, &name->same_handle);
    first->pointer = name;
    user_of(core, stored->uid)->used.names++;
    core->lifetimes->names.count++;
    if (arena->kind->named)
        arena->kind->named(core, arena, name->handle);
}

static void unlink_handle(struct core *core, struct name *name)
{
    struct arena *arena = arena_at(core, name->handle);

    if (list_is_empty(&name->same_handle))
        map_remove(&core->lifetimes->names.by_handle, name->handle);
    else
        map_find(&core->lifetimes->names.by_handle, name->handle)->pointer =
            CONTAINER_OF(name->same_handle.next, struct name, same_handle);
    list_remove(&name->same_handle);
    user_of(core, core->state->names[name->record].uid)->used.names--;
    core->lifetimes->names.count--;
    if (arena->kind->unnamed)
        arena->kind->unnamed(core, arena, name->handle);
    name->handle = 0;
}

static void before_change(struct core *core, uint32_t record)
{
    for (struct save_hooks *save = core->saves; save; save = save->next)
        save->before_name_change(save, record);
}

static void finish_unbind(struct core *core, struct name *name)
{
    unlink_handle(core, name);
    bitset_add(&core->lifetimes->names.unused_records, name->record);
    events_name_changed(core, name);
    name_put(core, name);
}

void names_drop_handle(struct core *core, uint64_t handle)
{
    for (struct name *name; (name = map_get(&core->lifetimes->names.by_handle, handle));) {
        before_change(core, name->record);
        persist_u64(&core->state->names[name->record].handle, 0);
        finish_unbind(core, name);
    }
}

void names_drop_damaged(struct core *core, const struct arena *arena)
{
    for (uint32_t i = 0; i < core->state->name_count; i++)
        if (arena_at(core, core->state->names[i].handle) == arena)
            names_drop_handle(core, core->state->names[i].handle);
}

uint64_t name_visible_handle(const struct core *core, const struct session *session,
                             uint64_t handle)
{
    const struct arena *arena = arena_at(core, handle);
    return arena && !arena->destroyed && arena_allows(arena, &session->caller, RIGHT_READ) ? handle
                                                                                           : 0;
}

static int refuse_unbound(struct core *core, struct text text)
{
    return REFUSE(core, ENOENT, "no such name: %s is not bound to anything that you may read",
                  QUOTED(text));
}

int name_lookup(struct core *core, const struct session *session, struct text text,
                uint64_t *handle)
{
    struct arena *arena;
    int r = name_check(core, text);
    if (r < 0)
        return r;

    const struct name *name = find(core, text);
    *handle = name ? name_visible_handle(core, session, name->handle) : 0;
    if (*handle == 0)
        return refuse_unbound(core, text);
    return arena_find(core, &session->caller, *handle, RIGHT_READ, &arena);
}

static int take_record(struct core *core, const struct session *session, struct text text,
                       uint32_t *record)
{
    struct state *state = core->state;
    struct bitset *unused = &core->lifetimes->names.unused_records;
    const struct user *user = session->caller.user;

    int r = user_check_quota(core, user, "names", user->used.names, user->limit.names);
    if (r < 0)
        return r;
    if (unused->count > 0) {
        *record = bitset_take_lowest(unused);
    } else {
        *record = state->name_count;
        if (*record == INSTANCE_MAX_NAMES)
            return REFUSE(core, ENOSPC, "the daemon has %u names, which is its limit", *record);
        r = state_pages_extend(core, offsetof(struct state, names),
                               *record * sizeof(struct name_record),
                               (*record + 1) * sizeof(struct name_record));
        if (r < 0)
            return r;
        must(bitset_extend(unused, *record + 1));
        persist_u32(&state->name_count, *record + 1);
    }

    before_change(core, *record);
    state->names[*record].uid = session->caller.credentials.uid;
    state->names[*record].length = (uint32_t)text.length;
    memcpy(state->names[*record].text, text.bytes, text.length);
    return 0;
}

static int check_previous(struct core *core, struct session *session, struct text text,
                          uint64_t previous, const uint64_t *expected, bool unbinding)
{
    uint64_t visible = name_visible_handle(core, session, previous);

    if (unbinding && visible == 0 && (!expected || *expected == 0))
        return refuse_unbound(core, text);
    if (expected && *expected != visible) {
        must(VECTOR_PUSH(&session->request.results, visible));
        return REFUSE(core, EAGAIN, "the name %s stands for " HANDLE_FORMAT ", not " HANDLE_FORMAT,
                      QUOTED(text), visible, *expected);
    }
    if (visible != previous)
        return REFUSE(core, EACCES, "permission denied: the name %s is another user's",
                      QUOTED(text));
    return previous
               ? arena_check_right(core, arena_at(core, previous), &session->caller, RIGHT_WRITE)
               : 0;
}

int name_bind(struct core *core, struct session *session, struct text text, uint64_t handle,
              const uint64_t *expected)
{
    struct arena *arena = NULL;
    uint32_t index = 0;
    int r = name_check(core, text);
    if (r == 0 && handle != 0)
        r = arena_find(core, &session->caller, handle, RIGHT_WRITE, &arena);
    if (r == 0 && arena)
        r = arena->kind->find(core, arena, handle, &index);
    if (r < 0)
        return r;

    struct name *name = find(core, text);
    if (name && name->handle != 0 && arena_at(core, name->handle)->destroyed) {
        names_drop_handle(core, name->handle);
        name = find(core, text);
    }
    uint64_t previous = name ? name->handle : 0;
    uint32_t record = name ? name->record : 0;
    r = check_previous(core, session, text, previous, expected, handle == 0);
    if (r == 0 && previous == 0)
        r = take_record(core, session, text, &record);
    if (r < 0)
        return r;

    if (arena)
        arena->kind->journal_naming(core, arena, index);
    before_change(core, record);
    journal_u64(core, &core->state_file, &core->state->names[record].handle, handle);
    request_commit_result(core, session, previous);

    name = name_get(core, text);
    if (handle == 0) {
        finish_unbind(core, name);
        return 0;
    }
    if (previous != 0)
        unlink_handle(core, name);
    link_handle(core, name, record);
    events_name_changed(core, name);
    ring(core, name_bell_of(core->directory, text));
    return 0;
}

static const char *record_fault(const struct name_record *record)
{
    return record->handle != 0 && (record->length == 0 || record->length > NAME_MAX_BYTES)
               ? "a name has an impossible length"
               : NULL;
}

const char *names_fault(const struct core *core)
{
    const char *fault =
        core->state->name_count > INSTANCE_MAX_NAMES ? "it counts too many names" : NULL;

    for (uint32_t i = 0; !fault && i < core->state->name_count; i++)
        fault = record_fault(&core->state->names[i]);
    return fault;
}

const char *name_binding_fault(const struct core *core, uint32_t number)
{
    const struct name_record *record = &core->state->names[number];
    const char *fault = record_fault(record);
    uint32_t index;

    if (fault)
        return fault;
    if (record->handle != 0) {
        const struct arena *arena = arena_at(core, record->handle);
        const struct name *name = find(core, (struct text){record->text, record->length});
        if (!arena || (!arena->damage && !slot_is_live(core, arena, record->handle, &index)))
            return "a name stands for a stale handle";
        if (!name || name->handle != record->handle)
            return "a name is not in the daemon's index";
    }
    if (bit_test(core->lifetimes->names.unused_records.bits, number) != (record->handle == 0))
        return "the names are miscounted";
    return NULL;
}

static bool is_still_bound(struct core *core, uint64_t handle)
{
    struct arena *arena = handle_slot(handle) != SLOT_OF_ARENA ? arena_at(core, handle) : NULL;
    uint32_t index;

    if (!arena || arena->damage)
        return arena != NULL;
    return !arena->table->destroyed && slot_is_live(core, arena, handle, &index) &&
           (!arena->kind->has_metas || (arena->metas[index] & META_NAMED));
}

void names_recover(struct core *core)
{
    must(bitset_extend(&core->lifetimes->names.unused_records, core->state->name_count));
    for (uint32_t i = core->state->name_count; i-- > 0;) {
        struct name_record *record = &core->state->names[i];
        struct name *name = is_still_bound(core, record->handle)
                                ? name_get(core, (struct text){record->text, record->length})
                                : NULL;
        if (name && name->handle == 0) {
            link_handle(core, name, i);
            continue;
        }
        if (record->handle != 0)
            persist_u64(&record->handle, 0);
        bitset_add(&core->lifetimes->names.unused_records, i);
    }
    names_ring_all(core);
}

void names_free(struct core *core)
{
    MAP_FOR_EACH (chain, &core->lifetimes->names.index.by_hash) {
        for (struct text_entry *entry = chain->pointer, *next; entry; entry = next) {
            next = entry->same_hash;
            free(CONTAINER_OF(entry, struct name, entry));
        }
    }
    map_free(&core->lifetimes->names.index.by_hash);
    map_free(&core->lifetimes->names.by_handle);
    bitset_free(&core->lifetimes->names.unused_records);
}
