#include "daemon/saving/moment.h"

#include "daemon/arenas/slots.h"
#include "daemon/lifetimes/lifetimes.h"
#include "daemon/saving/census.h"

#include <errno.h>
#include <sys/mman.h>

#define HUGE_PAGE_BYTES (2 * MIB)
#define SLOT_RECORD_BYTES 5U /* about */

/* ---- Holding the data ---- */

/* With the lock. NULL if the save has no use for the arena, or no longer. */
static struct arena_copy *unwritten_copy(const struct moment *moment, const struct arena *arena)
{
    struct arena_copy *copy = map_get(&moment->by_id, arena->id);
    return copy && !copy->is_released && copy->identity.arena == arena->reference ? copy : NULL;
}

static void hold_freed_objects(struct moment *moment)
{
    struct core *core = moment->core;
    const u64_vector *freed = &core->lifetimes->reclaim.batch;
    const struct arena *last = NULL;
    const struct arena_copy *copy = NULL;

    for (size_t i = 0; i < freed->count; i++) {
        uint64_t handle = freed->items[i];
        const struct segment *segment = &core->arenas->segments[handle_id(handle)];
        uint32_t index = segment->first_index + handle_slot(handle);

        if (segment->arena != last)
            copy = unwritten_copy(moment, last = segment->arena);
        if (copy && index < copy->slot_count && word_matches(copy->words[index], handle))
            reclaim_note_pinned(core, handle, HOLD_PINS);
    }
}

/* They count as pins, whose end nobody reports, so the scans go on by themselves. */
static void note_holds(struct save_hooks *hooks)
{
    struct moment *moment = CONTAINER_OF(hooks, struct moment, hooks);
    struct core *core = moment->core;

    pthread_mutex_lock(&moment->lock);
    hold_freed_objects(moment);
    LIST_FOR_EACH (struct arena_life, life, &core->lifetimes->reclaim.holding_arenas,
                   holding_link) {
        struct arena *arena = life->arena;
        const struct arena_copy *copy = unwritten_copy(moment, arena);
        if (copy && copy_holds_values(copy))
            arena->kind->note_hold(core, arena, handle_make(copy->epoch, arena->id, SLOT_OF_ARENA),
                                   HOLD_PINS);
    }
    pthread_mutex_unlock(&moment->lock);
}

static bool keep_page(struct arena_copy *copy, uint64_t page)
{
    struct map_entry *entry = map_put(&copy->old_pages, page + 1);

    if (entry && !entry->pointer && (entry->pointer = malloc(PAGE_BYTES)))
        memcpy(entry->pointer, (char *)copy->data_file.base + page * PAGE_BYTES, PAGE_BYTES);
    return entry && entry->pointer;
}

static void before_store(struct save_hooks *hooks, const struct file *file, const void *place)
{
    struct moment *moment = CONTAINER_OF(hooks, struct moment, hooks);

    if (file->kind != FILE_DATA)
        return;
    pthread_mutex_lock(&moment->lock);
    struct arena_copy *copy =
        unwritten_copy(moment, moment->core->arenas->segments[file->number].arena);
    if (copy && !keep_page(copy, (uint64_t)((const char *)place - (char *)file->base) / PAGE_BYTES))
        moment->has_lost_page = true;
    pthread_mutex_unlock(&moment->lock);
}

void moment_read_cells(struct moment *moment, const struct arena_copy *copy, uint64_t offset,
                       void *out, size_t bytes)
{
    for (size_t done = 0, piece; done < bytes; done += piece, offset += piece) {
        piece = min_u64(bytes - done, PAGE_BYTES - offset % PAGE_BYTES);
        pthread_mutex_lock(&moment->lock);
        const char *old = map_get(&copy->old_pages, offset / PAGE_BYTES + 1);
        memcpy((char *)out + done,
               old ? old + offset % PAGE_BYTES : (char *)copy->data_file.base + offset, piece);
        pthread_mutex_unlock(&moment->lock);
    }
}

static void free_arrays(struct arena_copy *copy)
{
    for (size_t i = 0; i < copy->queues.count; i++) {
        VECTOR_FREE(&copy->queues.items[i].own_slots);
        VECTOR_FREE(&copy->queues.items[i].set_aside);
    }
    MAP_FOR_EACH (page, &copy->old_pages)
        free(page->pointer);
    map_free(&copy->old_pages);
    VECTOR_FREE(&copy->queues);
    VECTOR_FREE(&copy->sightings);
    VECTOR_FREE(&copy->names);
    VECTOR_FREE(&copy->name_texts);

    void *arrays[] = {copy->segments, copy->types, copy->words, copy->left_out,
                      copy->metas,    copy->tags,  copy->lanes, copy->sighting_numbers};
    for (size_t i = 0; i < COUNT_OF(arrays); i++)
        free(arrays[i]);
}

bool moment_release(struct moment *moment, struct arena_copy *copy)
{
    pthread_mutex_lock(&moment->lock);
    bool was_released = copy->is_released;
    bool is_whole = !moment->has_lost_page;
    copy->is_released = true;
    pthread_mutex_unlock(&moment->lock);

    if (!was_released)
        free_arrays(copy);
    return is_whole;
}

/* ---- Copying the tables ---- */

/* Every request waits for this, and most of its time goes into page faults. Huge pages save them.
 */
static void *duplicate(const void *from, size_t bytes)
{
    bool is_huge = bytes >= 2 * HUGE_PAGE_BYTES;
    void *copy = is_huge ? aligned_alloc(HUGE_PAGE_BYTES, round_up(bytes, HUGE_PAGE_BYTES))
                         : malloc(max_u64(bytes, 1));

    if (copy && is_huge) {
        madvise(copy, bytes, MADV_HUGEPAGE);
        madvise(copy, bytes, MADV_POPULATE_WRITE);
    }
    return copy ? memcpy(copy, from, bytes) : NULL;
}

static bool copy_objects(struct arena_copy *copy, const struct arena *arena)
{
    copy->metas = duplicate(arena->metas, copy->slot_count * sizeof(*copy->metas));
    copy->tags = duplicate(arena->tags, copy->slot_count * sizeof(*copy->tags));
    copy->lanes = calloc(copy->lane_count + 1, sizeof(*copy->lanes));
    for (uint32_t i = 0; copy->lanes && i < copy->lane_count; i++)
        copy->lanes[i].is_owned = arena->table->lanes[i].owned;
    return copy->metas && copy->tags && copy->lanes;
}

static bool copy_arena(struct moment *moment, const struct arena *arena)
{
    const struct table *table = arena->table;
    struct arena_copy *copy = malloc(sizeof(*copy));

    if (!copy || !VECTOR_PUSH(&moment->arenas, copy)) {
        free(copy);
        return false;
    }
    *copy = (struct arena_copy){
        .identity = table->identity,
        .uid = table->uid,
        .gid = table->gid,
        .mode = table->mode,
        .for_document = table->for_document,
        .was_used = table->was_used,
        .slot_count = arena->slot_count,
        .segment_count = max_u32((arena->slot_count + SEGMENT_SLOTS - 1) / SEGMENT_SLOTS, 1),
        .type_count = table->type_count,
        .lane_count = table->lane_count,
        .segments = duplicate(table->segments, table->segment_count * sizeof(*table->segments)),
        .types = duplicate(table->types, table->type_count * sizeof(*table->types)),
        .words = duplicate(arena->words, arena->slot_count * sizeof(*arena->words)),
        .left_out = calloc(arena->slot_count / 64 + 1, sizeof(uint64_t)),
        .data_file = arena->data_file,
        .epoch = table->epoch,
    };
    moment->estimated_bytes +=
        arena->contents.tally.bytes + (uint64_t)arena->slot_count * SLOT_RECORD_BYTES;

    struct map_entry *entry = map_put(&moment->by_id, arena->id);
    if (entry)
        entry->pointer = copy;
    return entry && copy->segments && copy->types && copy->words && copy->left_out &&
           (copy_holds_values(copy) || copy_objects(copy, arena));
}

static bool is_saved(const struct arena *arena)
{
    return !arena->damage && !arena->destroyed && (arena->table->identity.flags & ARENA_PERSISTENT);
}

/* An arena that is left out ends, as far as the file goes. So its ids get the floors that they
 * would get then, and its handles stay stale. */
static uint32_t floor_to_save(const struct core *core, uint32_t id)
{
    const struct segment *segment = &core->arenas->segments[id];
    const struct arena *arena = segment->arena;
    uint32_t floor = segment->top_generation;

    if (!arena || is_saved(arena))
        return entry_floor(directory_entry(core->directory, id));
    if (arena->damage)
        return GENERATION_RETIRED;
    uint32_t end = min_u32(segment->first_index + SEGMENT_SLOTS, arena->slot_count);
    for (uint32_t index = segment->first_index; index < end; index++)
        if (word_is_live(arena->words[index]))
            floor = max_u32(floor, word_generation(arena->words[index]) + 1);
    return floor;
}

static bool copy_name(struct moment *moment, const struct name_record *record)
{
    const struct arena *arena = record->handle ? arena_at(moment->core, record->handle) : NULL;
    struct arena_copy *copy = arena ? map_get(&moment->by_id, arena->id) : NULL;
    uint32_t index;

    if (!copy || !slot_is_live(moment->core, arena, record->handle, &index))
        return true;
    struct name_copy name = {index, record->uid, (uint32_t)copy->name_texts.count, record->length};
    return VECTOR_PUSH(&copy->names, name) &&
           bytes_append(&copy->name_texts, record->text, record->length);
}

static bool copy_tables(struct moment *moment)
{
    const struct core *core = moment->core;

    for (uint32_t id = 1; id < SEGMENT_IDS; id++) {
        const struct arena *arena = core->arenas->segments[id].arena;
        moment->floors[id] = floor_to_save(core, id);
        if (arena && arena->id == id && is_saved(arena) && !copy_arena(moment, arena))
            return false;
    }
    for (uint32_t i = 0; i < core->state->name_count; i++)
        if (!copy_name(moment, &core->state->names[i]))
            return false;
    return true;
}

int moment_take(struct core *core, struct moment **out)
{
    struct moment *moment = must_calloc(sizeof(*moment));

    moment->hooks = (struct save_hooks){core->saves, note_holds, before_store};
    moment->core = core;
    moment->backing = core->backing;
    moment->instance_id = core->state->instance_id;
    moment->damaged_arenas = core->arenas->damaged_count;
    pthread_mutex_init(&moment->lock, NULL);
    core->saves = &moment->hooks;

    int r = copy_tables(moment) ? census_take(moment) : -ENOMEM;
    if (r == 0) {
        *out = moment;
        return 0;
    }
    moment_free(moment);
    return r == -ENOMEM ? REFUSE(core, ENOMEM, "the daemon has no memory for a copy of its tables")
                        : core_explain(core, r, NULL);
}

void moment_free(struct moment *moment)
{
    struct save_hooks **link = &moment->core->saves;

    while (*link != &moment->hooks)
        link = &(*link)->next;
    *link = moment->hooks.next;

    for (size_t i = 0; i < moment->arenas.count; i++) {
        moment_release(moment, moment->arenas.items[i]);
        free(moment->arenas.items[i]);
    }
    VECTOR_FREE(&moment->arenas);
    map_free(&moment->by_id);
    pthread_mutex_destroy(&moment->lock);
    free(moment);
}
