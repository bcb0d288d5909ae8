#include "client/lib/mapped/mappings.h"

#include "shm/support/map.h"

#include <errno.h>
#include <pthread.h>

/* The kernel allows a process 65,530 mappings by default, and an arena with narrow windows takes up
 * to 16. Above this many, the oldest arenas are opened whole, which takes 2. */
#define KERNEL_MAPPINGS_BUDGET 24000U

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct map by_key;
static struct list narrow = {&narrow, &narrow};
static uint64_t narrow_cost, mapping_count;

void mappings_lock(void)
{
    pthread_mutex_lock(&mutex);
}

void mappings_unlock(void)
{
    pthread_mutex_unlock(&mutex);
}

/* A map's key cannot be 0, so one bit is always set. */
static uint64_t hash_of(struct mapping_key key)
{
    return (key.instance_id * 0x9e3779b97f4a7c15U ^ key.arena ^ key.users) | 4;
}

struct mapping *mapping_find(struct mapping_key key)
{
    struct mapping *mapping = map_get(&by_key, hash_of(key));
    bool is_same = mapping && mapping->key.instance_id == key.instance_id &&
                   mapping->key.arena == key.arena && mapping->key.users == key.users;

    return is_same ? mapping : NULL;
}

void mapping_withdraw(struct mapping *mapping)
{
    if (map_get(&by_key, hash_of(mapping->key)) == mapping)
        map_remove(&by_key, hash_of(mapping->key));
}

static void forget_narrow(struct mapping *mapping)
{
    if (!list_is_empty(&mapping->narrow_link))
        narrow_cost -= shape_narrow_mappings(mapping->windows.shape) - WHOLE_MAPPINGS;
    list_remove(&mapping->narrow_link);
}

void mapping_open_whole(struct mapping *mapping)
{
    forget_narrow(mapping);
    if (!mapping->windows.is_whole)
        windows_open_whole(&mapping->windows);
}

struct mapping *mapping_new(struct arena_shape shape)
{
    struct mapping *mapping = calloc(1, sizeof(*mapping));

    if (!mapping)
        return NULL;
    mapping->windows.shape = shape;
    if (!windows_reserve(&mapping->windows)) {
        free(mapping);
        return NULL;
    }
    list_init(&mapping->attachments);
    list_init(&mapping->narrow_link);
    mapping_count++;

    mapping->windows.is_whole = mapping_count * WHOLE_MAPPINGS > KERNEL_MAPPINGS_BUDGET;
    if (!mapping->windows.is_whole) {
        list_append(&narrow, &mapping->narrow_link);
        narrow_cost += shape_narrow_mappings(shape) - WHOLE_MAPPINGS;
    }
    while (narrow_cost + mapping_count * WHOLE_MAPPINGS > KERNEL_MAPPINGS_BUDGET &&
           narrow.next != narrow.previous)
        mapping_open_whole(CONTAINER_OF(narrow.next, struct mapping, narrow_link));
    return mapping;
}

void mapping_free(struct mapping *mapping)
{
    mapping_withdraw(mapping);
    forget_narrow(mapping);
    munmap(mapping->windows.base, shape_bytes(mapping->windows.shape));
    free(mapping);
    if (--mapping_count == 0)
        map_free(&by_key);
}

/* The growth is read before widening, so the windows cover at least what it counts. */
static void widen(struct mapping *mapping)
{
    uint32_t growth = table_growth((const struct table *)(const void *)mapping->windows.base);

    windows_widen(&mapping->windows);
    STORE_RELEASE(mapping->growth, growth);
}

void mapping_widen(struct mapping *mapping)
{
    int error = errno;

    mappings_lock();
    widen(mapping);
    mappings_unlock();
    errno = error;
}

/* Lets other clients find the mapping. If there is no memory for that, they map the arena again. */
static void offer(struct mapping *mapping)
{
    struct map_entry *entry =
        mapping->key.users == USERS_ONE ? NULL : map_put(&by_key, hash_of(mapping->key));

    if (entry && !entry->pointer)
        entry->pointer = mapping;
}

bool mapping_make_writable(struct mapping *mapping, int data_fd)
{
    if (!windows_map(&mapping->windows, -1, data_fd, true))
        return false;
    mapping_withdraw(mapping);
    if (mapping->key.users == USERS_READERS)
        mapping->key.users = USERS_WRITERS;
    offer(mapping);
    return true;
}

bool mapping_fill(struct mapping *mapping, struct mapping_key key, const int fds[2],
                  bool is_writable)
{
    if (!windows_map(&mapping->windows, fds[0], fds[1], is_writable))
        return false;
    widen(mapping);
    mapping->key = key;
    offer(mapping);
    return true;
}

void mapping_recycle(struct mapping *mapping, uint64_t arena)
{
    widen(mapping);
    mapping->key.arena = arena;
    offer(mapping);
}

void mapping_cover(struct mapping *mapping)
{
    mapping_withdraw(mapping);
    if (!mapping->windows.is_covered)
        windows_cover(&mapping->windows);
}
