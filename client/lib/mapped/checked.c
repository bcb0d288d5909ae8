/* Reading with a check of the object's type or size. What a check finds goes into the client's
 * struct hd_findings, so that the inline code can answer the next time. */
#define HD_RARELY_CALLED

#include "client/lib/mapped/lookup.h"
#include "client/lib/mapped/object.h"

/* A tag and a size that some part of this process checks for. Every source file has its own
 * struct hd_type_check for a type, and equal ones must get one number to share their findings. */
struct numbered_type {
    const struct numbered_type *earlier;
    uint64_t number;
    size_t min_size;
    char tag[];
};

/* Only ever added to, and with no lock, so that fork() can come at any time. */
static const struct numbered_type *newest_type;

/* 0 if numbers or memory have run out. The type is then checked by the library every time. */
static uint64_t type_number(const char *tag, size_t min_size)
{
    for (;;) {
        const struct numbered_type *newest = LOAD_ACQUIRE(newest_type);
        uint64_t number = newest ? newest->number + 1 : 1;

        for (const struct numbered_type *type = newest; type; type = type->earlier)
            if (type->min_size == min_size && strcmp(type->tag, tag) == 0)
                return type->number;

        size_t tag_bytes = strlen(tag) + 1;
        struct numbered_type *added =
            number <= UINT16_MAX ? malloc(sizeof(*added) + tag_bytes) : NULL;
        if (!added)
            return 0;
        *added = (struct numbered_type){newest, number, min_size};
        memcpy(added->tag, tag, tag_bytes);
        if (__atomic_compare_exchange_n(&newest_type, &newest, added, false, __ATOMIC_RELEASE,
                                        __ATOMIC_RELAXED))
            return number;
        free(added);
    }
}

static inline void remember(hd_client *client, uint64_t *cache, const struct object *object,
                            hd_handle handle, uint64_t finding)
{
    if (finding != 0)
        STORE_RELAXED(cache[hd_finding_index(handle, handle_id(handle))], handle ^ finding);
    lookup_ensure(client, object->place, handle);
}

static inline int find_bytes(hd_client *client, hd_handle handle, struct object *out)
{
    int r = object_find(client, handle, out);
    if (r < 0 || LIKELY(word_has_bytes(out->slot.word) && !out->place.attachment->values))
        return r;
    return object_check_bytes(out, handle);
}

/* After reading the object's bytes. The fence keeps those reads before the one of the word. */
static inline int check_again(const struct object *object, hd_handle handle)
{
    atomic_thread_fence(memory_order_acquire);
    if (place_word(object->place) == object->slot.word &&
        LOAD_RELAXED(object->place.attachment->arena) == object->arena)
        return 0;
    return fail_stale(handle);
}

static int check_type(const struct object *object, hd_handle handle, const char *type,
                      size_t min_size)
{
    const char *actual = object_type(object);
    uint64_t size = object_bytes(object);

    actual = actual ? actual : "";
    type = type ? type : "";
    bool is_same = strcmp(actual, type) == 0;
    int r = check_again(object, handle);
    if (r == 0 && !is_same)
        return FAIL(EINVAL, "wrong type: expected %s, but handle " HANDLE_FORMAT " is %s",
                    QUOTED(text_of(type)), handle, *actual ? QUOTED(text_of(actual)) : "untyped");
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

void *hd_deref_checked_slow(hd_client *client, hd_handle handle, struct hd_type_check *check)
{
    struct object object;

    if (find_bytes(client, handle, &object) < 0 ||
        check_type(&object, handle, check->tag, check->min_size) < 0)
        return NULL;
    if (UNLIKELY(LOAD_RELAXED(check->number) == 0))
        STORE_RELAXED(check->number, type_number(check->tag, check->min_size));
    remember(client, client->findings.types, &object, handle, LOAD_RELAXED(check->number));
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

int hd_read_slow(hd_client *client, hd_handle handle, size_t offset, void *buffer, size_t length)
{
    struct object object;

    int r = find_bytes(client, handle, &object);
    if (r < 0)
        return r;
    uint64_t size = object_bytes(&object);
    bool fits = span_fits(offset, length, size);
    if (fits && length > 0)
        memcpy(buffer, (const char *)place_bytes(object.place, object.slot.word) + offset, length);
    if ((r = check_again(&object, handle)) < 0)
        return r;
    if (!fits)
        return FAIL(ERANGE, "cannot read %zu bytes at offset %zu: the object has %" PRIu64, length,
                    offset, size);
    remember(client, client->findings.sizes, &object, handle, min_u64(size, UINT16_MAX));
    return 0;
}
