/* Changing containers. */
#include "client/lib/link/call.h"
#include "client/lib/values/guard.h"

#include <handled/admin.h>

static int change(hd_client *client, Wire__Change__Kind kind, hd_handle target, size_t index,
                  struct text key, hd_handle child)
{
    Wire__Change *message =
        MESSAGE(Change, change, .kind = kind, .has_index = index != 0, .index = index,
                .has_key = key.length > 0, .key = text_to_wire(key), .has_child = child != HD_NULL,
                .child = child);

    if (key.length > VALUE_KEY_MAX_BYTES)
        return FAIL(ERANGE, "a key has at most %u bytes", VALUE_KEY_MAX_BYTES);
    return call_simple(client, request_on(target, REQUEST(CHANGE, change, message)), NULL);
}

static const struct text no_key;

int hd_value_append(hd_client *client, hd_handle array, hd_handle child)
{
    return change(client, WIRE__CHANGE__KIND__APPEND, array, 0, no_key, child);
}

int hd_value_set_at(hd_client *client, hd_handle array, size_t index, hd_handle child)
{
    return change(client, WIRE__CHANGE__KIND__SET_AT, array, index, no_key, child);
}

int hd_value_remove_at(hd_client *client, hd_handle array, size_t index)
{
    return change(client, WIRE__CHANGE__KIND__REMOVE_AT, array, index, no_key, HD_NULL);
}

int hd_value_set(hd_client *client, hd_handle object, const char *key, size_t key_length,
                 hd_handle child)
{
    return change(client, WIRE__CHANGE__KIND__SET, object, 0, (struct text){key, key_length},
                  child);
}

int hd_value_remove(hd_client *client, hd_handle object, const char *key, size_t key_length)
{
    return change(client, WIRE__CHANGE__KIND__REMOVE, object, 0, (struct text){key, key_length},
                  HD_NULL);
}

int hd_value_fill(hd_client *client, hd_handle placeholder, hd_handle source)
{
    return change(client, WIRE__CHANGE__KIND__FILL, placeholder, 0, no_key, source);
}

int hd_collect(hd_client *client, hd_arena arena)
{
    struct attachment *attachment;

    int r = find_value_arena(client, arena, &attachment);
    return r < 0 ? r : hd_arena_trim(client, arena);
}
