/* The part of <handled/admin.h> that needs no request. */
#include "client/lib/mapped/object.h"
#include "shm/cell.h"
#include "shm/support/size.h"

#include <handled/admin.h>
#include <handled/value.h>

static uint32_t owner_of(const struct object *object)
{
    uint32_t holder = meta_holder(object->slot.meta);

    if (!(object->slot.meta & META_STOCK))
        return holder;
    const struct lane_record *lane = &object->place.attachment->table->lanes[holder];
    return LOAD_RELAXED(lane->owned) ? LOAD_RELAXED(lane->session) : 0;
}

static int describe_value(hd_client *client, struct hd_object_info *info)
{
    hd_guard guard;

    int r = hd_guard_open(client, info->arena, &guard);
    if (r < 0)
        return r;
    hd_view view = hd_view_of(&guard, info->handle);
    if (view.data)
        info->size =
            cell_units(view.head, cell_capacity(view.data - 1, view.head)) * CELL_UNIT_BYTES;
    info->type = hd_type_name(hd_view_type(view));
    info->flags = HD_OBJECT_VALUE;
    hd_guard_close(&guard);
    return view.data ? 0 : fail_stale(info->handle);
}

int hd_object_inspect(hd_client *client, hd_handle handle, hd_object_visitor *visit, void *context)
{
    struct object object;

    int r = object_find(client, handle, &object);
    if (r < 0)
        return r;

    struct hd_object_info info = {.handle = handle, .arena = {object.arena}};
    if (object.place.attachment->values) {
        r = describe_value(client, &info);
    } else {
        bool is_foreign = word_is_foreign(object.slot.word);
        info.type = object_type(&object);
        info.size = is_foreign ? 0 : object_bytes(&object);
        info.owner = owner_of(&object);
        info.flags = (is_foreign ? HD_OBJECT_FOREIGN : 0) |
                     (object.slot.meta & META_CLONED ? HD_OBJECT_CLONED : 0) |
                     (object.slot.meta & META_NAMED ? HD_OBJECT_NAMED : 0) |
                     (object.slot.meta & META_QUEUE ? HD_OBJECT_QUEUE : 0);
    }
    return r < 0 ? r : visit(context, &info);
}

int hd_parse_size(const char *text, uint64_t *out)
{
    const char *fault = size_parse(text, out);
    return fault ? FAIL(EINVAL, "%s is not a size: %s", QUOTED(text_of(text)), fault) : 0;
}
