#include "daemon/arenas/arena.h"

#include "daemon/arenas/budget.h"
#include "daemon/store/persist.h"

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

bool contents_init(struct contents *contents, const struct arena *arena)
{
    *contents = (struct contents){0};
    return heap_init(&contents->heap, arena->table->identity.data_bytes,
                     arena->kind->skipped_pages);
}

void contents_free(struct contents *contents)
{
    while (!contents_free_some(contents))
        continue;
}

bool contents_free_some(struct contents *contents)
{
    if (!map_free_some(&contents->clones) || !heap_free_some(&contents->heap))
        return false;
    bitset_free(&contents->free_slots);
    return true;
}

const struct arena_kind *kind_for_flags(const struct core *core, uint32_t flags)
{
    const struct arena_kind *const *kind = core->kinds;

    while ((flags & (*kind)->flag) != (*kind)->flag)
        kind++;
    return *kind;
}

const struct arena_kind unloaded_kind = {0};

struct arena *arena_new(struct core *core, uint32_t id)
{
    struct arena *arena = must_calloc(sizeof(*arena));

    arena->id = id;
    arena->kind = &unloaded_kind;
    arena->reference =
        handle_make(entry_floor(directory_entry(core->directory, id)), id, SLOT_OF_ARENA);
    arena->table_file = (struct file){.kind = FILE_TABLE, .number = id};
    arena->data_file = (struct file){.kind = FILE_DATA, .number = id};
    list_init(&arena->link);
    list_init(&arena->trim_link);
    list_append(&core->arenas->all, &arena->link);
    core->arenas->count++;
    return arena;
}

void arena_bind_table(struct core *core, struct arena *arena)
{
    struct table *table = arena->table = arena->table_file.base;
    uint32_t capacity = table->identity.slot_capacity;

    arena->kind = kind_for_flags(core, table->identity.flags);
    arena->words = table->words;
    arena->metas = (void *)((char *)table + table_metas_offset(capacity));
    arena->tags = (void *)((char *)table + table_tags_offset(capacity));
    arena->name.text = (struct text){table->identity.name, table->identity.name_length};
    if (arena->name.text.length > 0 && !table->destroyed)
        text_index_add(&core->arenas->by_name, &arena->name);
}

void arena_free(struct core *core, struct arena *arena)
{
    if (arena->user) {
        budget_refund(core, arena, arena->charged_bytes);
        arena->user->used.arenas -= arena->charged_ids;
    }
    if (arena->name.text.length > 0)
        text_index_remove(&core->arenas->by_name, &arena->name);
    if (arena->kind_state)
        arena->kind->close(arena);
    contents_free(&arena->contents);
    core->backing->close(core->backing, &arena->table_file);
    core->backing->close(core->backing, &arena->data_file);
    list_remove(&arena->link);
    list_remove(&arena->trim_link);
    core->arenas->count--;
    core->arenas->damaged_count -= arena->damage != NULL;
    free(arena->damage);
    free(arena);
}

struct arena *arena_at(const struct core *core, uint64_t handle)
{
    struct arena *arena = core->arenas->segments[handle_id(handle)].arena;
    if (!arena)
        return NULL;
    if (handle_slot(handle) == SLOT_OF_ARENA)
        return handle == arena->reference ? arena : NULL;
    uint32_t floor = entry_floor(directory_entry(core->directory, handle_id(handle)));
    return handle_generation(handle) >= floor ? arena : NULL;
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

        /* A client that wrote through a stale pointer may have left bytes in these free pages. */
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

int name_check(struct core *core, struct text text)
{
    if (text.length == 0)
        return REFUSE(core, EINVAL, "a name cannot be empty");
    if (text.length > NAME_MAX_BYTES)
        return REFUSE(core, EINVAL, "the name is too long: it has %zu bytes, and the limit is %u",
                      text.length, NAME_MAX_BYTES);
    if (memchr(text.bytes, 0, text.length))
        return REFUSE(core, EINVAL, "the name %s contains a NUL", QUOTED(text));
    return 0;
}
