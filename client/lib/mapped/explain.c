/* Why a handle does not resolve. */
#include "client/lib/mapped/object.h"

const char *hd_state_name(enum hd_state state)
{
    static const char *const names[] = {
        [HD_STATE_LIVE] = "live",
        [HD_STATE_NULL] = "null",
        [HD_STATE_NEVER_ISSUED] = "never issued",
        [HD_STATE_FREED] = "freed",
        [HD_STATE_SLOT_REUSED] = "slot reused",
        [HD_STATE_ARENA_DESTROYED] = "arena destroyed",
        [HD_STATE_FORBIDDEN] = "forbidden",
    };
    return (size_t)state < COUNT_OF(names) ? names[state] : "unknown";
}

static enum hd_state state_in(struct place place, hd_handle handle)
{
    const struct table *table = place.attachment->table;
    struct object object;

    if (LOAD_ACQUIRE(table->destroyed) || LOAD_RELAXED(table->magic) != TABLE_MAGIC)
        return HD_STATE_ARENA_DESTROYED;
    if (place.index >= attachment_slot_count(place.attachment))
        return HD_STATE_NEVER_ISSUED;

    bool is_occupied = object_read(place, &object);
    if (handle_generation(handle) < word_generation(object.slot.word))
        return is_occupied ? HD_STATE_SLOT_REUSED : HD_STATE_FREED;
    return word_matches(object.slot.word, handle) && is_occupied ? HD_STATE_LIVE
                                                                 : HD_STATE_NEVER_ISSUED;
}

int hd_explain(hd_client *client, hd_handle handle, enum hd_state *out)
{
    uint64_t entry = directory_entry(directory_of(client), handle_id(handle));
    struct place place = {NULL, entry_segment_number(entry) * SEGMENT_SLOTS + handle_slot(handle)};

    *out = handle == HD_NULL ? HD_STATE_NULL : HD_STATE_NEVER_ISSUED;
    if (handle_generation(handle) == 0 || handle_slot(handle) == SLOT_OF_ARENA)
        return 0;
    if (handle_generation(handle) < entry_floor(entry))
        *out = HD_STATE_ARENA_DESTROYED;
    if (handle_generation(handle) < entry_floor(entry) || entry_arena_id(entry) == 0)
        return 0;

    int r = attachment_for_arena(
        client, directory_arena(directory_of(client), entry_arena_id(entry)), &place.attachment);
    if (r != 0 && r != -ESTALE && r != -EACCES)
        return r;
    *out = r == 0         ? state_in(place, handle)
           : r == -ESTALE ? HD_STATE_ARENA_DESTROYED
                          : HD_STATE_FORBIDDEN;
    return 0;
}
