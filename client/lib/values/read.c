/* Reading by handle: each function opens a guard for its one read. */
#include "client/lib/values/guard.h"
#include "shm/cell.h"

#define TYPE_BIT(type) (1U << (type))
#define TEXTS (TYPE_BIT(HD_TYPE_STRING) | TYPE_BIT(HD_TYPE_BYTES))
#define CONTAINERS (TYPE_BIT(HD_TYPE_ARRAY) | TYPE_BIT(HD_TYPE_OBJECT))

const char *hd_type_name(enum hd_type type)
{
    return cell_type_name((enum cell_type)type);
}

struct look {
    hd_guard guard;
    hd_view view;
};

static void look_end(struct look *look)
{
    hd_guard_close(&look->guard);
}

#define LOOK(name) CLEANUP(look_end) struct look name = {0}

static int look_for(struct look *look, hd_client *client, hd_handle value, unsigned types,
                    const char *expected)
{
    int r = hd_guard_open_at(client, value, &look->guard, &look->view);
    if (r < 0 || (types & TYPE_BIT(hd_view_type(look->view))))
        return r;
    return FAIL(EINVAL, "wrong type: expected %s, but " HANDLE_FORMAT " is %s", expected, value,
                hd_type_name(hd_view_type(look->view)));
}

static int look_at(struct look *look, hd_client *client, hd_handle value, enum hd_type type)
{
    return look_for(look, client, value, TYPE_BIT(type), hd_type_name(type));
}

int hd_value_type(hd_client *client, hd_handle value, enum hd_type *out)
{
    LOOK(look);
    int r = hd_guard_open_at(client, value, &look.guard, &look.view);
    *out = hd_view_type(look.view);
    return r;
}

int hd_value_bool(hd_client *client, hd_handle value, bool *out)
{
    LOOK(look);
    int r = look_at(&look, client, value, HD_TYPE_BOOL);
    *out = r == 0 && hd_view_bool(look.view);
    return r;
}

static int read_word(hd_client *client, hd_handle value, enum hd_type type, void *out)
{
    LOOK(look);
    int r = look_at(&look, client, value, type);
    if (r == 0)
        hd_view_copy_word(look.view, type, out);
    return r;
}

int hd_value_int(hd_client *client, hd_handle value, int64_t *out)
{
    return read_word(client, value, HD_TYPE_INT, out);
}

int hd_value_double(hd_client *client, hd_handle value, double *out)
{
    return read_word(client, value, HD_TYPE_DOUBLE, out);
}

int hd_value_handle(hd_client *client, hd_handle value, hd_handle *out)
{
    return read_word(client, value, HD_TYPE_HANDLE, out);
}

int hd_value_length(hd_client *client, hd_handle value, size_t *out)
{
    LOOK(look);
    int r = look_for(&look, client, value, TEXTS | CONTAINERS, "string, bytes, array or object");
    *out = hd_view_length(look.view);
    return r;
}

int hd_value_read(hd_client *client, hd_handle value, size_t offset, void *buffer, size_t length)
{
    LOOK(look);

    int r = look_for(&look, client, value, TEXTS, "string or bytes");
    if (r < 0)
        return r;
    if (!span_fits(offset, length, hd_view_length(look.view)))
        return FAIL(ERANGE, "cannot read %zu bytes at offset %zu: the value has %zu", length,
                    offset, hd_view_length(look.view));
    if (length > 0)
        memcpy(buffer, (const char *)look.view.data + offset, length);
    return 0;
}

static int look_at_entry(struct look *look, hd_client *client, hd_handle container,
                         enum hd_type type, size_t index, hd_handle *out)
{
    *out = HD_NULL;
    int r = look_at(look, client, container, type);
    if (r < 0)
        return r;
    if (index >= hd_view_length(look->view))
        return FAIL(ERANGE, "index %zu is out of range: the %s has length %zu", index,
                    hd_type_name(type), hd_view_length(look->view));
    *out = hd_view_to_handle(&look->guard, hd_view_at(&look->guard, look->view, index));
    return 0;
}

int hd_value_at(hd_client *client, hd_handle array, size_t index, hd_handle *out)
{
    LOOK(look);
    return look_at_entry(&look, client, array, HD_TYPE_ARRAY, index, out);
}

int hd_value_member(hd_client *client, hd_handle object, size_t index, hd_handle *key,
                    hd_handle *value)
{
    LOOK(look);
    int r = look_at_entry(&look, client, object, HD_TYPE_OBJECT, index, value);
    *key = r < 0 ? HD_NULL
                 : hd_view_to_handle(&look.guard, hd_view_key(&look.guard, look.view, index));
    return r;
}

int hd_value_get(hd_client *client, hd_handle object, const char *key, size_t key_length,
                 hd_handle *out)
{
    LOOK(look);

    *out = HD_NULL;
    int r = look_at(&look, client, object, HD_TYPE_OBJECT);
    if (r < 0)
        return r;
    *out = hd_view_to_handle(&look.guard, hd_view_get(&look.guard, look.view, key, key_length));
    if (*out == HD_NULL)
        return FAIL(ENOENT, "the object has no member %s", QUOTED((struct text){key, key_length}));
    return 0;
}
