#include "client/lib/base/error.h"
#include "shm/shared.h"

#include <handled/npk.h>

#define NPK_MAX_OBJECTS 65535U

static hd_client *implicit_client;

/* What each id means to this process. An entry stays when its arena goes. */
static uint64_t arenas[SEGMENT_IDS];

/* Threads that race here each connect, and all but one disconnect again. */
static hd_client *get_client(void)
{
    hd_client *client = LOAD_ACQUIRE(implicit_client);
    hd_client *made;

    if (LIKELY(client) || hd_connect(NULL, &made) < 0)
        return client;
    if (__atomic_compare_exchange_n(&implicit_client, &client, made, false, __ATOMIC_ACQ_REL,
                                    __ATOMIC_ACQUIRE))
        return made;
    hd_disconnect(made);
    return client;
}

static hd_client *find_arena(int64_t id, hd_arena *out)
{
    if (id < 1 || id >= SEGMENT_IDS) {
        hd_fail(-EINVAL, "the arena id %" PRId64 " is not between 1 and 65535", id);
        return NULL;
    }
    hd_client *client = get_client();
    out->raw = LOAD_RELAXED(arenas[id]);
    if (!client || out->raw != 0)
        return client;
    if (hd_arena_by_id(client, (uint32_t)id, out) < 0)
        return NULL;
    STORE_RELAXED(arenas[id], out->raw);
    return client;
}

int64_t npk_handle_arena_create(void)
{
    const struct hd_arena_options options = {.max_objects = NPK_MAX_OBJECTS};
    hd_client *client = get_client();
    hd_arena arena;

    if (!client || hd_arena_create(client, &options, &arena) < 0)
        return 0;
    STORE_RELAXED(arenas[hd_arena_id(arena)], arena.raw);
    return hd_arena_id(arena);
}

void npk_handle_arena_destroy(int64_t arena)
{
    hd_arena found;
    hd_client *client = find_arena(arena, &found);
    if (client)
        hd_arena_destroy(client, found);
}

npk_handle_t npk_handle_alloc(int64_t arena, int64_t size)
{
    hd_arena found;
    hd_handle handle;
    hd_client *client = find_arena(arena, &found);

    if (!client || hd_alloc(client, found, (size_t)size, &handle) < 0)
        return NPK_HANDLE_NULL;
    return (npk_handle_t)handle;
}

void *npk_handle_deref(npk_handle_t handle)
{
    hd_client *client = handle != NPK_HANDLE_NULL ? get_client() : NULL;
    return client ? hd_deref(client, (hd_handle)handle) : NULL;
}

void npk_handle_free(npk_handle_t handle)
{
    hd_client *client = handle != NPK_HANDLE_NULL ? get_client() : NULL;
    if (client)
        hd_free(client, (hd_handle)handle);
}
