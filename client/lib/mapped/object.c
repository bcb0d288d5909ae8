/* Finding objects: the slow half of a deref, and iteration. */
#include "client/lib/mapped/object.h"

#include "client/lib/mapped/lookup.h"
#include "shm/cell.h"

#define PREFETCH_DISTANCE 64U

/* `out->place` says which. */
static inline __attribute__((always_inline)) bool read_slot(struct object *out)
{
    struct place place = {out->place.attachment, out->place.index};
    const struct attachment *attachment = place.attachment;

    out->arena = LOAD_ACQUIRE(attachment->arena);
    if (attachment->values) {
        out->slot = (struct slot_snapshot){place_word(place), 0, 0};
        return word_is_live(out->slot.word);
    }

    /* An object from stock is live only if its lane's cursor has passed it. The daemon may give the
     * lane to another stock between our reads of meta and cursor, so we retry if the meta
     * changed. */
    do {
        if (!slot_read(&attachment->table->words[place.index], &attachment->metas[place.index],
                       &attachment->tags[place.index], &out->slot) ||
            !word_is_live(out->slot.word))
            return false;
        attachment_catch_up(attachment);
        if (!stock_is_unissued(attachment->data, &out->slot))
            return true;
    } while (LOAD_ACQUIRE(attachment->metas[place.index]) != out->slot.meta);
    return false;
}

bool object_read(struct place place, struct object *out)
{
    out->place = place;
    return read_slot(out);
}

int object_find(hd_client *client, hd_handle handle, struct object *out)
{
    int r = handle_locate(client, handle, &out->place);
    if (r < 0)
        return r;
    bool is_live = read_slot(out) && word_matches(out->slot.word, handle);
    return is_live && !arena_has_ended_under(client, handle) ? 0 : fail_stale(handle);
}

int object_check_bytes(const struct object *object, hd_handle handle)
{
    if (object->place.attachment->values)
        return FAIL(EINVAL,
                    "handle " HANDLE_FORMAT
                    " is a value, not bytes; read it with <handled/value.h>",
                    handle);
    if (word_is_foreign(object->slot.word))
        return FAIL(EINVAL,
                    "handle " HANDLE_FORMAT " is foreign: it has no bytes, and only its maker can "
                    "resolve it",
                    handle);
    return 0;
}

void *hd_deref_slow(hd_client *client, hd_handle handle)
{
    struct object object = {0};

    if (handle_locate(client, handle, &object.place) < 0)
        return NULL;
    object.slot.word = place_word(object.place);
    if (!word_matches(object.slot.word, handle) || arena_has_ended_under(client, handle)) {
        error_set_stale(handle);
        return NULL;
    }
    if (object_check_bytes(&object, handle) < 0)
        return NULL;
    lookup_publish(client, object.place, handle);
    return place_bytes(object.place, object.slot.word);
}

static inline void deref_and_prefetch(hd_client *client, hd_handle handle, void **out,
                                      size_t *misses)
{
    void *bytes;

    if (UNLIKELY(!hd_find_bytes(client, handle, &bytes)))
        *misses += (bytes = hd_deref_slow(client, handle)) == NULL;
    __builtin_prefetch(bytes);
    *out = bytes;
}

size_t hd_deref_many(hd_client *client, const hd_handle *handles, size_t count, void **out)
{
    size_t ahead = min_u64(count, PREFETCH_DISTANCE);
    size_t misses = 0;

    for (size_t i = 0; i < ahead; i++)
        prefetch_word(client, handles[i]);
    for (size_t i = 0; i < count - ahead; i++) {
        prefetch_word(client, handles[i + PREFETCH_DISTANCE]);
        deref_and_prefetch(client, handles[i], &out[i], &misses);
    }
    for (size_t i = count - ahead; i < count; i++)
        deref_and_prefetch(client, handles[i], &out[i], &misses);
    return count - misses;
}

void *hd_deref_in(hd_client *client, hd_arena arena, hd_handle handle)
{
    void *bytes = hd_deref(client, handle);
    uint32_t id = entry_arena_id(directory_entry(directory_of(client), handle_id(handle)));

    if (!bytes || (id != 0 && directory_arena(directory_of(client), id) == arena.raw))
        return bytes;
    hd_fail(-EINVAL, "handle " HANDLE_FORMAT " is in arena %u, not in the arena %u that was named",
            handle, id, hd_arena_id(arena));
    return NULL;
}

int hd_writable(hd_client *client, hd_handle handle)
{
    struct object object;
    struct attachment *attachment;

    int r = object_find(client, handle, &object);
    if (r == 0 && object.place.attachment->values)
        return FAIL(EACCES, "permission denied: only the daemon writes values");
    return r < 0 ? r : attachment_make_writable(client, object.arena, &attachment);
}

int hd_arena_of(hd_client *client, hd_handle handle, hd_arena *out)
{
    struct object object;

    int r = object_find(client, handle, &object);
    out->raw = r == 0 ? object.arena : 0;
    return r;
}

int hd_arena_next(hd_client *client, hd_arena arena, hd_handle *handle)
{
    struct place place;
    struct object object;
    hd_handle next = HD_NULL;

    int r = attachment_for_arena(client, arena.raw, &place.attachment);
    if (r < 0)
        return r;
    const struct table *table = place.attachment->table;
    uint64_t entry = directory_entry(directory_of(client), handle_id(*handle));
    if (LOAD_ACQUIRE(table->destroyed))
        return fail_stale(arena.raw);
    if (*handle != HD_NULL && entry_arena_id(entry) != hd_arena_id(arena))
        return FAIL(EINVAL, "handle " HANDLE_FORMAT " is not of arena %u; start with HD_NULL",
                    *handle, hd_arena_id(arena));

    place.index = *handle != HD_NULL
                      ? entry_segment_number(entry) * SEGMENT_SLOTS + handle_slot(*handle) + 1
                  : place.attachment->values ? IMMORTALS
                                             : 0;
    for (; next == HD_NULL && place.index < attachment_slot_count(place.attachment);
         place.index++) {
        if (LOAD_RELAXED(table->destroyed))
            return fail_stale(arena.raw);
        if (object_read(place, &object))
            next = table_handle(table, place.index, word_generation(object.slot.word));
    }

    /* If the arena has ended meanwhile, those may have been a later arena's slots. */
    atomic_thread_fence(memory_order_acquire);
    if (!arena_exists(client, arena.raw))
        return fail_stale(arena.raw);
    if (next == HD_NULL)
        return FAIL(ENOENT, "arena %u has no more objects", hd_arena_id(arena));
    *handle = next;
    return 0;
}
