/* Making and finding arenas, and backing their data with memory. */
#include "daemon/core/arena.h"

#include "daemon/core/budget.h"
#include "daemon/core/persist.h"
#include "daemon/core/session.h"
#include "daemon/core/sizing.h"
#include "daemon/core/slots.h"
#include "daemon/core/trim.h"
#include "daemon/values/values.h"
#include "shm/stock.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#define FRESH_MAX_RANGES 2048U

struct arena_label arena_label(const struct arena *arena)
{
    struct arena_label label;
    if (arena->name.text.length > 0)
        snprintf(label.text, sizeof(label.text), "arena %s", QUOTED(arena->name.text));
    else
        snprintf(label.text, sizeof(label.text), "arena %u", arena->id);
    return label;
}

uint64_t identity_checksum(const struct table_identity *identity)
{
    static const uint64_t key[2];
    return siphash(key, identity, sizeof(*identity));
}

bool contents_init(struct contents *contents, const struct table_identity *identity)
{
    uint32_t skipped = identity->flags & ARENA_VALUES ? CHUNK_PAGES : CURSOR_PAGES;
    *contents = (struct contents){0};
    return heap_init(&contents->heap, identity->data_bytes, skipped);
}

void contents_free(struct contents *contents)
{
    heap_free(&contents->heap);
    bitset_free(&contents->free_slots);
    map_free(&contents->clones);
}

struct arena *arena_new(struct core *core, uint32_t id)
{
    struct arena *arena = must_calloc(sizeof(*arena));

    arena->id = id;
    arena->reference =
        handle_make(entry_floor(directory_entry(core->directory, id)), id, SLOT_OF_ARENA);
    arena->table_file = (struct file){.kind = FILE_TABLE, .number = id};
    arena->data_file = (struct file){.kind = FILE_DATA, .number = id};
    list_init(&arena->link);
    list_init(&arena->ending_link);
    list_init(&arena->holding_link);
    list_init(&arena->trim_link);
    list_append(&core->arenas, &arena->link);
    core->arena_count++;
    return arena;
}

void arena_bind_table(struct core *core, struct arena *arena)
{
    struct table *table = arena->table = arena->table_file.base;
    uint32_t capacity = table->identity.slot_capacity;

    arena->words = table->words;
    arena->metas = (void *)((char *)table + table_metas_offset(capacity));
    arena->tags = (void *)((char *)table + table_tags_offset(capacity));
    arena->name.text = (struct text){table->identity.name, table->identity.name_length};
    if (arena->name.text.length > 0 && !table->destroyed)
        text_index_add(&core->arena_names, &arena->name);
}

void arena_free(struct core *core, struct arena *arena)
{
    if (arena->user) {
        budget_refund(core, arena, arena->charged_bytes);
        arena->user->used.arenas -= arena->charged_ids;
    }
    if (arena->name.text.length > 0)
        text_index_remove(&core->arena_names, &arena->name);
    values_free(arena);
    contents_free(&arena->contents);
    VECTOR_FREE(&arena->lanes);
    core->backing->close(core->backing, &arena->table_file);
    core->backing->close(core->backing, &arena->data_file);
    list_remove(&arena->link);
    list_remove(&arena->ending_link);
    list_remove(&arena->holding_link);
    list_remove(&arena->trim_link);
    core->arena_count--;
    core->damaged_count -= arena->damage != NULL;
    free(arena->damage);
    free(arena);
}

static int check_spec(struct core *core, const struct session *session,
                      const struct arena_spec *spec)
{
    bool values = spec->flags & ARENA_VALUES;
    uint64_t max_bytes = values ? VALUE_ARENA_MAX_BYTES : ARENA_MAX_BYTES;

    if (spec->flags & ~(uint32_t)ARENA_FLAGS)
        return REFUSE(core, EINVAL, "unknown arena flags 0x%x", spec->flags);
    if (!values && (spec->flags & (ARENA_UNTIL_EMPTY | ARENA_COLLECT_ALWAYS)))
        return REFUSE(core, EINVAL, "the arena flags 0x%x need HD_ARENA_VALUES", spec->flags);
    if (spec->max_bytes > max_bytes)
        return REFUSE(core, ERANGE,
                      "max_bytes is %" PRIu64 ", but one arena holds at most %" PRIu64
                      " GiB; use several",
                      spec->max_bytes, max_bytes / GIB);
    if (spec->max_objects > ARENA_MAX_OBJECTS)
        return REFUSE(core, ERANGE, "max_objects is %" PRIu64 ", but one arena holds at most %u",
                      spec->max_objects, ARENA_MAX_OBJECTS);
    if (spec->name.bytes) {
        int r = name_check(core, spec->name);
        if (r < 0)
            return r;
        if (text_index_find(&core->arena_names, spec->name))
            return REFUSE(core, EEXIST, "an arena named %s exists already", QUOTED(spec->name));
    }
    return access_check_settings(core, session, spec->gid, spec->mode);
}

static struct table_identity make_identity(struct core *core, const struct session *session,
                                           const struct arena *arena, const struct arena_spec *spec)
{
    struct backing *backing = core->backing;
    struct table_identity identity = {
        .instance_id = core->state->instance_id,
        .arena = arena->reference,
        .member_key = {backing->random(backing), backing->random(backing)},
        .flags = spec->flags,
        .creator = spec->flags & ARENA_PERSISTENT ? 0 : session->id,
        .name_length = (uint32_t)spec->name.length,
    };

    sizing_choose(spec, &identity);
    if (spec->name.bytes)
        memcpy(identity.name, spec->name.bytes, spec->name.length);
    return identity;
}

static int make_files(struct core *core, struct arena *arena, const struct table_identity *identity)
{
    struct backing *backing = core->backing;

    arena->table_file.bytes = table_bytes(identity->slot_capacity);
    arena->data_file.bytes = identity->data_bytes;
    int r = backing->create(backing, &arena->data_file);
    if (r < 0)
        return budget_explain(core, r, &arena->data_file);
    r = backing->create(backing, &arena->table_file);
    if (r == 0)
        r = backing->map(backing, &arena->table_file, arena->table_file.bytes);
    if (r < 0)
        return budget_explain(core, r, &arena->table_file);
    return budget_reserve(core, arena, &arena->table_file, 0, backing->system_page_bytes);
}

static int build(struct core *core, struct session *session, struct arena *arena,
                 const struct arena_spec *spec)
{
    struct table_identity identity = make_identity(core, session, arena, spec);
    int r = make_files(core, arena, &identity);
    if (r < 0)
        return r;

    struct table *table = arena->table_file.base;
    table->magic = TABLE_MAGIC;
    table->layout_version = LAYOUT_VERSION;
    table->identity = identity;
    table->identity_checksum = identity_checksum(&identity);
    table->uid = session->credentials.uid;
    table->gid = spec->gid == ACCESS_UNCHANGED ? session->credentials.gid : spec->gid;
    table->mode = spec->mode == ACCESS_UNCHANGED ? ARENA_DEFAULT_MODE : spec->mode;
    table->for_document = spec->for_document && (spec->flags & ARENA_UNTIL_EMPTY);
    table->segments[0] = (uint16_t)arena->id;
    table->segment_count = 1;
    arena_bind_table(core, arena);
    must(contents_init(&arena->contents, &identity));
    return spec->flags & ARENA_VALUES ? values_create(core, arena) : 0;
}

static int create_with_next_id(struct core *core, struct session *session,
                               const struct arena_spec *spec)
{
    uint32_t id;
    int r = id_take(core, session->user, &id);
    if (r < 0)
        return r;

    struct arena *arena = arena_new(core, id);
    arena->user = session->user;
    persist_u32(&core->state->unsettled_id, id);
    r = build(core, session, arena, spec);
    if (r == 0) {
        segment_assign(core, arena, id, 0);
        session_attach(session, arena);
        session->created_arenas += !(spec->flags & ARENA_PERSISTENT);
        journal_u64(core, &core->directory_file, &core->directory->entries[id],
                    entry_make(handle_generation(arena->reference), id, 0));
        session_commit_result(core, session, arena->reference);
    } else {
        core->backing->remove(core->backing, &arena->table_file);
        core->backing->remove(core->backing, &arena->data_file);
        segment_discard_doomed(core, id);
        arena_free(core, arena);
        id_give(core, id);
    }
    persist_u32(&core->state->unsettled_id, 0);
    return r;
}

int arena_create(struct core *core, struct session *session, const struct arena_spec *spec)
{
    int r = check_spec(core, session, spec);
    if (r < 0)
        return r;
    for (uint32_t attempt = 1;; attempt++) {
        r = create_with_next_id(core, session, spec);
        if (r != -EEXIST || attempt == CREATE_MAX_ATTEMPTS)
            return r;
    }
}

struct arena *arena_at(const struct core *core, uint64_t handle)
{
    struct arena *arena = core->segments[handle_id(handle)].arena;
    if (!arena)
        return NULL;
    if (handle_slot(handle) == SLOT_OF_ARENA)
        return handle == arena->reference ? arena : NULL;
    uint32_t floor = entry_floor(directory_entry(core->directory, handle_id(handle)));
    return handle_generation(handle) >= floor ? arena : NULL;
}

int arena_find(struct core *core, const struct session *session, uint64_t handle, enum right right,
               struct arena **out)
{
    struct arena *arena = *out = arena_at(core, handle);

    if (arena && arena->damage)
        return REFUSE(core, EUCLEAN, "%s", arena->damage);
    if (arena && !arena->destroyed)
        return arena_check_right(core, arena, session, right);
    if (handle_slot(handle) == SLOT_OF_ARENA)
        return REFUSE(core, ESTALE, "arena %u has been destroyed, or never existed",
                      handle_id(handle));
    return REFUSE(core, ESTALE, "handle " HANDLE_FORMAT " is stale: its arena does not exist",
                  handle);
}

int arena_find_by_name(struct core *core, const struct session *session, struct text name,
                       struct arena **out)
{
    int r = name_check(core, name);
    if (r < 0)
        return r;
    struct text_entry *entry = text_index_find(&core->arena_names, name);
    if (!entry)
        return REFUSE(core, ENOENT, "no arena is named %s; `handlectl list` shows them",
                      QUOTED(name));

    /* The owner of an arena of mode 0 must be able to name it, to change that. */
    struct arena *arena = CONTAINER_OF(entry, struct arena, name);
    enum right right = arena_allows(arena, session, RIGHT_OWN) ? RIGHT_OWN : RIGHT_READ;
    return arena_find(core, session, arena->reference, right, out);
}

void arena_note_opened(struct arena *arena)
{
    if (!arena->table->was_opened)
        persist_u32(&arena->table->was_opened, 1);
}

int arena_check_room(struct core *core, const struct arena *arena, uint64_t objects, uint64_t bytes)
{
    const struct table_identity *identity = &arena->table->identity;
    const struct tally *tally = &arena->contents.tally;

    if (!span_fits(tally->objects + tally->held_objects, objects, identity->max_objects))
        return REFUSE(core, ENOSPC,
                      "%s is full: its max_objects is %" PRIu64 "; free some, or create it with "
                      "a higher limit",
                      LABEL(arena), identity->max_objects);
    if (!span_fits(tally->bytes + tally->held_bytes, bytes, identity->max_bytes))
        return REFUSE(core, ENOSPC,
                      "%s has no space for %" PRIu64 " bytes: %" PRIu64 " of its max_bytes of "
                      "%" PRIu64 " are in use; free some, or create it with a higher limit",
                      LABEL(arena), bytes, tally->bytes + tally->held_bytes, identity->max_bytes);
    return 0;
}

int arena_refuse_fragmented(struct core *core, const struct arena *arena)
{
    return REFUSE(core, ENOSPC,
                  "%s has no free space of that size in one piece; create it with a higher "
                  "max_bytes",
                  LABEL(arena));
}

static void note_fresh(u32_vector *fresh, uint32_t first, uint32_t pages)
{
    size_t count = fresh->count;

    if (count > 0 && fresh->items[count - 2] + fresh->items[count - 1] == first)
        fresh->items[count - 1] += pages;
    else if (count / 2 < FRESH_MAX_RANGES)
        must(VECTOR_PUSH(fresh, first) && VECTOR_PUSH(fresh, pages));
}

int arena_reserve_pages(struct core *core, struct arena *arena, uint32_t first, uint32_t pages,
                        uint32_t *allowance, bool zeroed, u32_vector *fresh)
{
    struct heap *heap = &arena->contents.heap;
    uint32_t span = system_page_span(core->backing);
    uint32_t end = first + pages;

    while ((first = bits_find(heap->resident, first, end, false)) < end) {
        if (*allowance == 0)
            return CORE_AGAIN;
        uint32_t stop =
            bits_find(heap->resident, first, first + min_u32(end - first, *allowance), true);
        uint32_t from = first / span * span;
        uint32_t to = (uint32_t)round_up(stop, span);
        uint64_t offset = (uint64_t)from * PAGE_BYTES;
        uint64_t bytes = (uint64_t)(to - from) * PAGE_BYTES;

        /* A write through a stale pointer can have filled the hole. */
        if (zeroed)
            core->backing->discard(core->backing, &arena->data_file, offset, bytes);
        int r = budget_reserve(core, arena, &arena->data_file, offset, bytes);
        if (r < 0)
            return r;
        heap_set_resident(heap, from, to - from, true);
        if (fresh)
            note_fresh(fresh, first, min_u32(to, end) - first);
        *allowance -= min_u32(*allowance, to - from);
    }
    return 0;
}

void arena_discard_pages(struct core *core, struct arena *arena, uint32_t first, uint32_t pages)
{
    struct heap *heap = &arena->contents.heap;
    uint32_t before = heap->resident_pages;
    uint32_t span = system_page_span(core->backing);
    uint32_t from = (uint32_t)round_up(first, span);
    uint32_t to = (first + pages) / span * span;

    core->backing->discard(core->backing, &arena->data_file, (uint64_t)first * PAGE_BYTES,
                           (uint64_t)pages * PAGE_BYTES);
    if (from < to)
        heap_set_resident(heap, from, to - from, false);
    budget_refund(core, arena, (uint64_t)(before - heap->resident_pages) * PAGE_BYTES);
}
