/* What a live handle's slot says, read with no request. */
#pragma once

#include "client/lib/mapped/attachment.h"
#include "shm/stock.h"

struct object {
    struct place place;
    uint64_t arena;
    struct slot_snapshot slot; /* of a value, only the word */
};

/* -ESTALE unless the handle is live and has been issued. */
int object_find(hd_client *client, hd_handle handle, struct object *out);

/* False if the slot is free, in stock, or changed meanwhile. */
bool object_read(struct place place, struct object *out);

/* -EINVAL for a foreign handle or a value. */
int object_check_bytes(const struct object *object, hd_handle handle);

/* NULL: it has none. */
static inline const char *object_type(const struct object *object)
{
    uint32_t type = tag_type(object->slot.tag);
    return type == 0 ? NULL : object->place.attachment->table->types[type - 1].name;
}

static inline uint64_t object_bytes(const struct object *object)
{
    return object_size(place_bytes(object->place, object->slot.word), object->slot.meta);
}
