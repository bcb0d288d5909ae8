#include "client/handlectl/contents.h"

/* How far the list may outgrow twice its limit before it is cut, so that it is sorted seldom. */
#define LIST_SLACK 4096U

static void amount_add(struct amount *amount, uint64_t bytes)
{
    amount->objects++;
    amount->bytes += bytes;
}

static int compare_objects(const void *left, const void *right)
{
    const struct object *a = left, *b = right;

    if (a->is_freed != b->is_freed)
        return compare(b->is_freed, a->is_freed);
    return a->size != b->size ? compare(b->size, a->size)
                              : compare((uint32_t)a->handle, (uint32_t)b->handle);
}

static void cut_list(struct contents *contents, uint64_t limit)
{
    SORT(&contents->listed, compare_objects);
    for (; contents->listed.count > limit; contents->omitted++)
        free(contents->listed.items[--contents->listed.count].type);
}

static void list_object(struct contents *contents, struct object object, uint64_t limit)
{
    APPEND(&contents->listed, object);
    if (saturating_sub(contents->listed.count, LIST_SLACK) / 2 > limit)
        cut_list(contents, limit);
}

static void count_live(struct contents *contents, const struct snapshot *snapshot,
                       const struct object *object)
{
    struct range holds = snapshot_holds_on(snapshot, object->handle);
    struct range names = snapshot_names_of(snapshot, object->handle);
    const struct client *owner = snapshot_find_client(snapshot, object->owner);
    size_t bucket = 0;

    while (bucket + 1 < SIZE_BUCKETS && object->size > size_bucket_limit(bucket))
        bucket++;
    amount_add(&contents->sizes[bucket], object->size);
    if (holds.first < holds.end)
        amount_add(&contents->pinned, object->size);
    if (owner)
        amount_add(&contents->owned[owner - snapshot->clients.items], object->size);
    if (object->owner == 0 && names.first == names.end && !(object->flags & HD_OBJECT_VALUE))
        amount_add(&contents->unclaimed, object->size);
}

static void gather_live(struct contents *contents, const struct snapshot *snapshot, uint64_t limit)
{
    hd_handle handle = HD_NULL;
    struct object object;
    int r;

    while ((r = hd_arena_next(connection(), snapshot->arenas.items[0].arena, &handle)) == 0) {
        if ((r = object_inspect(handle, &object)) == -ESTALE)
            continue;
        must(r);
        count_live(contents, snapshot, &object);
        list_object(contents, object, limit);
    }

    /* Its owner sees the totals even of an arena that they may not read. */
    if (r != -ENOENT && r != -ESTALE && r != -EACCES)
        must(r);
}

static void gather_freed(struct contents *contents, const struct snapshot *snapshot, uint64_t limit)
{
    hd_handle last = HD_NULL;

    for (size_t i = 0; i < snapshot->holds.count; i++) {
        const struct hd_hold_info *hold = &snapshot->holds.items[i];
        if (hold->held_bytes == 0 || hold->handle == last)
            continue;
        last = hold->handle;
        amount_add(&contents->pinned, hold->held_bytes);
        list_object(contents,
                    (struct object){.handle = last, .size = hold->held_bytes, .is_freed = true},
                    limit);
    }
}

void contents_gather(struct contents *contents, const struct snapshot *snapshot, uint64_t limit)
{
    const struct hd_arena_info *info = &snapshot->arenas.items[0];

    *contents = (struct contents){
        .owned = allocated(calloc(snapshot->clients.count + 1, sizeof(struct amount))),
    };
    if (!info->damage && !info->destroyed)
        gather_live(contents, snapshot, limit);
    if (!(info->flags & HD_ARENA_VALUES))
        gather_freed(contents, snapshot, limit);
    cut_list(contents, limit);
}

void contents_free(struct contents *contents)
{
    cut_list(contents, 0);
    free(contents->listed.items);
    free(contents->owned);
}
