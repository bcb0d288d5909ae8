/* Reading objects: the slow half of a deref, sizes, copies and iteration. */
#include "client/lib/mapped/object.h"

#include "client/lib/mapped/lookup.h"
#include "shm/cell.h"
#include "shm/stock.h"

#define PREFETCH_DISTANCE 64U

bool object_read(struct place place, struct object *out)
{
    const struct attachment *attachment = place.attachment;

    out->place = place;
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

int object_find(hd_client *client, hd_handle handle, struct object *out)
{
    struct place place;

    int r = handle_locate(client, handle, &place);
    if (r < 0)
        return r;
    bool is_live = object_read(place, out) && word_matches(out->slot.word, handle);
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

const char *object_type(const struct object *object)
{
    uint32_t type = tag_type(object->slot.tag);
    return type == 0 ? NULL : object->place.attachment->table->types[type - 1].name;
}

uint64_t object_bytes(const struct object *object)
{
    return object_size(place_bytes(object->place, object->slot.word), object->slot.meta);
}

static int find_bytes(hd_client *client, hd_handle handle, struct object *out)
{
    int r = object_find(client, handle, out);
    return r < 0 ? r : object_check_bytes(out, handle);
}

/* After reading the object's bytes. The fence keeps those reads before the one of the word. */
static int check_again(const struct object *object, hd_handle handle)
{
    atomic_thread_fence(memory_order_acquire);
    if (place_word(object->place) == object->slot.word &&
        LOAD_RELAXED(object->place.attachment->arena) == object->arena)
        return 0;
    return fail_stale(handle);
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

static int check_type(const struct object *object, hd_handle handle, const char *type,
                      size_t min_size)
{
    const char *actual = object_type(object);
    uint64_t size = object_bytes(object);

    actual = actual ? actual : "";
    type = type ? type : "";
    if (strcmp(actual, type) != 0)
        return FAIL(EINVAL, "wrong type: expected %s, but handle " HANDLE_FORMAT " is %s",
                    QUOTED(text_of(type)), handle, *actual ? QUOTED(text_of(actual)) : "untyped");
    int r = check_again(object, handle);
    if (r == 0 && size < min_size)
        return FAIL(EINVAL,
                    "handle " HANDLE_FORMAT " has %" PRIu64 " bytes, but its type needs %zu",
                    handle, size, min_size);
    return r;
}

void *hd_deref_as(hd_client *client, hd_handle handle, const char *type, size_t min_size)
{
    struct object object;

    if (find_bytes(client, handle, &object) < 0 || check_type(&object, handle, type, min_size) < 0)
        return NULL;
    return place_bytes(object.place, object.slot.word);
}

int hd_size(hd_client *client, hd_handle handle, size_t *out)
{
    struct object object;

    int r = find_bytes(client, handle, &object);
    if (r < 0)
        return r;
    uint64_t size = object_bytes(&object);
    if ((r = check_again(&object, handle)) == 0)
        *out = size;
    return r;
}

int hd_read(hd_client *client, hd_handle handle, size_t offset, void *buffer, size_t length)
{
    struct object object;

    int r = find_bytes(client, handle, &object);
    if (r < 0)
        return r;
    uint64_t size = object_bytes(&object);
    bool fits = span_fits(offset, length, size);
    if (fits && length > 0)
        memcpy(buffer, (const char *)place_bytes(object.place, object.slot.word) + offset, length);
    r = check_again(&object, handle);
    if (r == 0 && !fits)
        return FAIL(ERANGE, "cannot read %zu bytes at offset %zu: the object has %" PRIu64, length,
                    offset, size);
    return r;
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
    for (; place.index < attachment_slot_count(place.attachment); place.index++) {
        if (LOAD_RELAXED(table->destroyed))
            return fail_stale(arena.raw);
        if (object_read(place, &object)) {
            *handle = table_handle(table, place.index, word_generation(object.slot.word));
            return 0;
        }
    }
    return FAIL(ENOENT, "arena %u has no more objects", hd_arena_id(arena));
}
