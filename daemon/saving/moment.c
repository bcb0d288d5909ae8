#include "daemon/saving/moment.h"

#include "daemon/arenas/slots.h"
#include "daemon/lifetimes/lifetimes.h"
#include "daemon/saving/census.h"

#include <errno.h>

#define SLOT_RECORD_BYTES 5U /* about */

/* ---- Holding the data ---- */

/* With the lock. NULL if the save has no use for the arena, or no longer. */
static struct arena_copy *unwritten_copy(const struct moment *moment, const struct arena *arena)
{
    struct arena_copy *copy = map_get(&moment->by_id, arena->id);
    return copy && !copy->is_released && copy->identity.arena == arena->reference ? copy : NULL;
}

/* A slot that is held is not reused, so what was freed there is what was live at the moment. */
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
        if (copy && table_snapshot_was_live(&copy->snapshot, index))
            reclaim_note_pinned(core, handle, HOLD_PINS);
    }
}

/* With the lock. Frees in those arenas are quick again, and a destroyed one can go. */
static void end_released_snapshots(struct core *core, struct arena_copies *copies)
{
    while (copies->ended < copies->count && copies->items[copies->ended]->is_released)
        table_snapshot_end(core, &copies->items[copies->ended++]->snapshot);
}

/* They count as pins, whose end nobody reports, so the scans go on by themselves. */
static void note_holds(struct save_hooks *hooks)
{
    struct moment *moment = CONTAINER_OF(hooks, struct moment, hooks);
    struct core *core = moment->core;

    pthread_mutex_lock(&moment->lock);
    end_released_snapshots(core, &moment->unsaved_arenas);
    end_released_snapshots(core, &moment->arenas);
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

static void before_name_change(struct save_hooks *hooks, uint32_t record)
{
    name_snapshot_before_change(&CONTAINER_OF(hooks, struct moment, hooks)->names, record);
}

/* ---- Reading it, on the writer's thread ---- */

bool moment_read_slots(struct arena_copy *copy)
{
    copy->left_out = calloc(copy->slot_count / 64 + 1, sizeof(uint64_t));
    return copy->left_out && table_snapshot_read(&copy->snapshot, &copy->slots);
}

/* An arena that is left out ends, as far as the file goes. So its ids get the floors that they
 * would get then, and its handles stay stale. */
bool moment_read_floors(struct moment *moment)
{
    bool is_whole = true;

    for (size_t i = 0; i < moment->unsaved_arenas.count; i++) {
        struct arena_copy *copy = moment->unsaved_arenas.items[i];
        is_whole = is_whole && moment_read_slots(copy);
        for (uint32_t index = 0; is_whole && index < copy->slot_count; index++) {
            uint32_t *floor = &moment->floors[copy->segments[index / SEGMENT_SLOTS]];
            if (word_is_live(copy->slots.words[index]))
                *floor = max_u32(*floor, word_generation(copy->slots.words[index]) + 1);
        }
        moment_release(moment, copy);
    }
    return is_whole;
}

/* Where the slots of a segment id are. */
struct saved_segment {
    struct arena_copy *copy; /* NULL: in no arena that is saved */
    uint32_t first_index;
};

static bool add_name(const struct saved_segment *segment, const struct name_record *record)
{
    struct arena_copy *copy = segment->copy;
    uint32_t index = segment->first_index + handle_slot(record->handle);

    if (!copy || index >= copy->slot_count)
        return true;
    struct name_copy name = {index, record->uid, (uint32_t)copy->name_texts.count, record->length};
    return VECTOR_PUSH(&copy->names, name) &&
           bytes_append(&copy->name_texts, record->text, record->length);
}

bool moment_read_names(struct moment *moment)
{
    if (moment->has_read_names)
        return true;

    struct saved_segment *segments = calloc(SEGMENT_IDS, sizeof(*segments));
    struct name_record record;
    bool is_whole = segments != NULL;

    for (size_t i = 0; is_whole && i < moment->arenas.count; i++) {
        struct arena_copy *copy = moment->arenas.items[i];
        for (uint32_t number = 0; number < copy->segment_count; number++)
            segments[copy->segments[number]] = (struct saved_segment){copy, number * SEGMENT_SLOTS};
    }
    for (uint32_t i = 0; is_whole && i < moment->names.count; i++)
        is_whole = name_snapshot_read(&moment->names, &record) &&
                   add_name(&segments[handle_id(record.handle)], &record);
    free(segments);
    return moment->has_read_names = is_whole;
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
    slot_arrays_free(&copy->slots);

    void *arrays[] = {copy->segments, copy->types, copy->left_out, copy->lanes,
                      copy->sighting_numbers};
    for (size_t i = 0; i < COUNT_OF(arrays); i++)
        free(arrays[i]);
}

bool moment_release(struct moment *moment, struct arena_copy *copy)
{
    bool is_whole = table_snapshot_is_whole(&copy->snapshot);

    pthread_mutex_lock(&moment->lock);
    is_whole &= !moment->has_lost_page;
    copy->is_released = true;
    pthread_mutex_unlock(&moment->lock);

    free_arrays(copy);
    return is_whole;
}

/* ---- Taking it ---- */

static void *duplicate(const void *from, size_t bytes)
{
    void *copy = malloc(max_u64(bytes, 1));
    return copy ? memcpy(copy, from, bytes) : NULL;
}

/* NULL: out of memory. */
static struct arena_copy *copy_header(struct arena_copies *copies, struct arena *arena,
                                      bool with_metas)
{
    const struct table *table = arena->table;
    struct arena_copy *copy = malloc(sizeof(*copy));

    if (!copy || !VECTOR_PUSH(copies, copy)) {
        free(copy);
        return NULL;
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
        .data_file = arena->data_file,
        .epoch = table->epoch,
    };
    table_snapshot_begin(&copy->snapshot, arena, with_metas);
    return copy->segments ? copy : NULL;
}

static bool copy_saved_arena(struct moment *moment, struct arena *arena)
{
    struct arena_copy *copy = copy_header(&moment->arenas, arena, arena->kind->has_metas);
    struct map_entry *entry = copy ? map_put(&moment->by_id, arena->id) : NULL;

    if (!entry)
        return false;
    entry->pointer = copy;
    moment->estimated_bytes +=
        arena->contents.tally.bytes + (uint64_t)arena->slot_count * SLOT_RECORD_BYTES;

    copy->types = duplicate(arena->table->types, copy->type_count * sizeof(*copy->types));
    copy->lanes = calloc(copy->lane_count + 1, sizeof(*copy->lanes));
    for (uint32_t i = 0; copy->lanes && i < copy->lane_count; i++)
        copy->lanes[i].is_owned = arena->table->lanes[i].owned;
    return copy->types && copy->lanes;
}

static bool is_saved(const struct arena *arena)
{
    return !arena->damage && !arena->destroyed && (arena->table->identity.flags & ARENA_PERSISTENT);
}

static bool copy_arena(struct moment *moment, struct arena *arena)
{
    if (is_saved(arena))
        return copy_saved_arena(moment, arena);
    return arena->damage || arena->contents.tally.objects == 0 ||
           copy_header(&moment->unsaved_arenas, arena, false);
}

/* For an arena that is left out, moment_read_floors() raises it above the live handles. */
static uint32_t floor_to_save(const struct core *core, uint32_t id)
{
    const struct segment *segment = &core->arenas->segments[id];

    if (!segment->arena || is_saved(segment->arena))
        return entry_floor(directory_entry(core->directory, id));
    return segment->arena->damage ? GENERATION_RETIRED : segment->top_generation;
}

static bool copy_arenas(struct moment *moment)
{
    for (uint32_t id = 1; id < SEGMENT_IDS; id++) {
        struct arena *arena = moment->core->arenas->segments[id].arena;
        moment->floors[id] = floor_to_save(moment->core, id);
        if (arena && arena->id == id && !copy_arena(moment, arena))
            return false;
    }
    return true;
}

int moment_take(struct core *core, struct moment **out)
{
    struct moment *moment = must_calloc(sizeof(*moment));

    moment->hooks = (struct save_hooks){core->saves, note_holds, before_store, before_name_change};
    moment->core = core;
    moment->backing = core->backing;
    moment->instance_id = core->state->instance_id;
    moment->damaged_arenas = core->arenas->damaged_count;
    pthread_mutex_init(&moment->lock, NULL);
    name_snapshot_begin(&moment->names, core->state);
    core->saves = &moment->hooks;

    int r = copy_arenas(moment) ? census_take(moment) : -ENOMEM;
    if (r == 0) {
        *out = moment;
        return 0;
    }
    moment_free(moment);
    return r == -ENOMEM ? REFUSE(core, ENOMEM, "the daemon has no memory for a copy of its tables")
                        : core_explain(core, r, NULL);
}

static void free_copies(struct core *core, struct arena_copies *copies)
{
    for (size_t i = 0; i < copies->count; i++) {
        struct arena_copy *copy = copies->items[i];
        table_snapshot_end(core, &copy->snapshot);
        if (!copy->is_released)
            free_arrays(copy);
        free(copy);
    }
    VECTOR_FREE(copies);
}

void moment_free(struct moment *moment)
{
    struct save_hooks **link = &moment->core->saves;

    while (*link != &moment->hooks)
        link = &(*link)->next;
    *link = moment->hooks.next;

    free_copies(moment->core, &moment->arenas);
    free_copies(moment->core, &moment->unsaved_arenas);
    name_snapshot_end(&moment->names);
    map_free(&moment->by_id);
    pthread_mutex_destroy(&moment->lock);
    free(moment);
}
