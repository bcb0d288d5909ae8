#include "client/json/pointer.h"

#include "shm/support/pointer.h"

#include <errno.h>

int pointer_check(const char *pointer)
{
    struct pointer_fault fault;

    if (!pointer)
        return hd_fail(-EINVAL, "the pointer is NULL; \"\" is the whole document");
    return pointer_is_valid(text_of(pointer), &fault) ? 0 : hd_fail(-EINVAL, "%s", fault.text);
}

int pointer_follow(const hd_guard *guard, const char *pointer, hd_view *view)
{
    WALK(walk, text_of(pointer));

    while (!walk_is_done(&walk)) {
        enum hd_type type = hd_view_type(*view);
        if (!walk_step(&walk))
            return hd_fail(-ENOMEM, "this process is out of memory");
        hd_view child = type == HD_TYPE_ARRAY
                            ? hd_view_at(guard, *view, walk_index(&walk))
                            : hd_view_get(guard, *view, walk.key.bytes, walk.key.length);
        if (hd_view_to_handle(guard, child) == HD_NULL)
            return hd_fail(-ENOENT, "%s",
                           walk_fault(&walk, hd_type_name(type), hd_view_length(*view)).text);
        *view = child;
    }
    return 0;
}

struct search {
    const char *pointer;
    hd_handle found;
};

static int search_from(void *context, const hd_guard *guard, hd_view view)
{
    struct search *search = context;

    int r = pointer_follow(guard, search->pointer, &view);
    search->found = hd_view_to_handle(guard, view);
    return r;
}

/* It searches again if the value is replaced before it is retained. */
int hd_json_find(hd_client *client, hd_handle root, const char *pointer, hd_handle *out)
{
    struct search search = {pointer, HD_NULL};

    *out = HD_NULL;
    int r = pointer_check(pointer);
    if (r < 0)
        return r;
    while ((r = hd_value_snapshot(client, root, search_from, &search)) == 0 &&
           (r = hd_retain(client, search.found, NULL)) == -ESTALE)
        continue;
    *out = r == 0 ? search.found : HD_NULL;
    return r;
}
