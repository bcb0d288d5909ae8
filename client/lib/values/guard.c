/* Guards, and the functions on views that are not inline. */
#include "client/lib/values/guard.h"

#include "client/lib/holding/scope.h"
#include "client/lib/mapped/lookup.h"
#include "shm/cell.h"

static hd_client *client_of(const hd_guard *guard)
{
    return (hd_client *)guard->extra[EXTRA_CLIENT];
}

/* See snapshot.c. */
static bool is_frozen(const hd_guard *guard)
{
    return (const void *)guard->words == guard->cells;
}

static int check_values(const struct attachment *attachment, uint64_t reference)
{
    if (attachment->values)
        return 0;
    return FAIL(EINVAL, "arena %u holds bytes, not values; create one with HD_ARENA_VALUES",
                handle_id(reference));
}

int find_value_arena(hd_client *client, hd_arena arena, struct attachment **attachment)
{
    int r = attachment_for_arena(client, arena.raw, attachment);
    return r < 0 ? r : check_values(*attachment, arena.raw);
}

/* Sets only the fields that say so: zeroing the whole guard would add a tenth to a look-up. */
static void mark_closed(const hd_client *client, hd_guard *guard)
{
    guard->lookup = &client->lookup;
    guard->cells = NULL;
    guard->scope.thread = NULL;
}

static ALWAYS_INLINE int open_guard(hd_client *client, struct attachment *attachment,
                                    uint64_t reference, hd_guard *guard)
{
    const struct table *table = attachment->table;

    int r = check_values(attachment, reference);
    if (r == 0)
        r = hd_scope_open(client, &guard->scope);
    if (r < 0)
        return r;
    hd_handle *slot = scope_take_slot(thread_from(guard->scope.thread));
    if (!slot) {
        hd_guard_close(guard);
        return hd_last_code();
    }

    STORE_RELAXED(*slot,
                  handle_make(LOAD_ACQUIRE(table->epoch), handle_id(reference), SLOT_OF_ARENA));
    holds_fence(holds_of(client));
    if (LOAD_ACQUIRE(table->destroyed) || LOAD_RELAXED(table->identity.arena) != reference) {
        hd_guard_close(guard);
        return fail_stale(reference);
    }
    guard->lookup = &client->lookup;
    guard->words = table->words;
    guard->cells = attachment->data;
    guard->extra[EXTRA_CLIENT] = (uintptr_t)client;
    guard->extra[EXTRA_ATTACHMENT] = (uintptr_t)attachment;
    return 0;
}

int hd_guard_open(hd_client *client, hd_arena arena, hd_guard *guard)
{
    struct attachment *attachment;

    mark_closed(client, guard);
    int r = attachment_for_arena(client, arena.raw, &attachment);
    return r < 0 ? r : open_guard(client, attachment, arena.raw, guard);
}

void hd_guard_close(hd_guard *guard)
{
    if (guard->scope.thread && scope_close_single(&guard->scope) == 0)
        guard->cells = NULL;
}

static hd_view view_at(const hd_guard *guard, struct place place, hd_handle value)
{
    uint64_t word = place_word(place);

    if (word_matches(word, value))
        return UNLIKELY(is_frozen(guard)) ? snapshot_follow(guard, place.index)
                                          : hd_view_make(guard, word_location(word), place.index);
    error_set_stale(value);
    return hd_view_none();
}

int hd_guard_open_at(hd_client *client, hd_handle value, hd_guard *guard, hd_view *view)
{
    struct place place;

    mark_closed(client, guard);
    *view = hd_view_none();
    int r = handle_locate(client, value, &place);
    if (r == 0 && !word_matches(place_word(place), value))
        r = fail_stale(value);
    if (r == 0)
        r = open_guard(client, place.attachment, LOAD_RELAXED(place.attachment->arena), guard);
    if (r < 0)
        return r;
    *view = view_at(guard, place, value);
    if (view->data)
        return 0;
    hd_guard_close(guard);
    return -ESTALE;
}

hd_view hd_view_of_slow(const hd_guard *guard, hd_handle value)
{
    struct place place;

    if (!guard->cells) {
        hd_fail(-EINVAL, "the guard is not open");
        return hd_view_none();
    }
    if (handle_locate(client_of(guard), value, &place) < 0)
        return hd_view_none();
    if (place.attachment != guard_attachment(guard)) {
        hd_fail(-EINVAL, "handle " HANDLE_FORMAT " is not of the guard's arena", value);
        return hd_view_none();
    }
    hd_view view = view_at(guard, place, value);
    if (view.data)
        lookup_publish(client_of(guard), place, value);
    return view;
}

/* Unless the guard is frozen, the child has been collected since its container was read, and the
 * guard holds its cell. */
hd_view hd_view_follow_slow(const hd_guard *guard, uint32_t token)
{
    if (is_frozen(guard))
        return snapshot_follow(guard, token);

    uint64_t word = LOAD_ACQUIRE(guard->words[token]);
    return word_is_free(word) ? hd_view_none() : hd_view_make(guard, word_location(word), token);
}

hd_view hd_view_get(const hd_guard *guard, hd_view object, const char *key, size_t length)
{
    if (hd_view_type(object) != HD_TYPE_OBJECT)
        return hd_view_none();

    const struct attachment *attachment = guard_attachment(guard);
    struct cell_space space = {attachment->table->words, (const void *)attachment->data,
                               attachment->table->identity.member_key};
    uint32_t position =
        cell_find_member(&space, object.data - 1, object.head, (struct text){key, length});
    if (position == MEMBER_ABSENT)
        return hd_view_none();
    return hd_view_follow(guard, object.data + (size_t)position * 2 + 1);
}

hd_handle hd_view_to_handle(const hd_guard *guard, hd_view view)
{
    if (!view.data)
        return HD_NULL;
    const struct table *table = guard_attachment(guard)->table;
    uint64_t word = LOAD_ACQUIRE(table->words[view.token]);
    return table_handle(table, view.token, word_generation(word) - !word_is_live(word));
}

const char *hd_view_digits(hd_view view, size_t *length)
{
    struct text digits = view.data ? cell_digits(view.data - 1, view.head) : text_of("");

    if (length)
        *length = digits.length;
    return digits.length > 0 ? digits.bytes : NULL;
}
