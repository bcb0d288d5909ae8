/* Structural equality, after Hopcroft and Karp: two containers are assumed to be equal, and merged
 * into one class, before their entries are compared. A pair from one class is not compared again,
 * so cycles end and sharing costs nothing. Any difference refutes the whole. */
#include "client/lib/base/error.h"
#include "client/lib/values/guard.h"
#include "client/print/output.h"
#include "shm/support/map.h"

/* Longer texts are merged like containers, so that a shared one is compared once. */
#define SHORT_TEXT_MAX_BYTES 256U

struct pair {
    hd_view left, right;
    size_t next; /* entry */
};

struct comparison {
    const hd_guard *left, *right;
    VECTOR(struct pair) pending;
    struct map parents; /* by handle; a class's representative has none */
    bool is_out_of_memory;
};

static hd_handle representative(const struct map *parents, hd_handle handle)
{
    for (struct map_entry *entry; (entry = map_find(parents, handle)); handle = entry->number) {
        const struct map_entry *above = map_find(parents, entry->number);
        if (above)
            entry->number = above->number;
    }
    return handle;
}

/* False: they were in one class already. */
static bool merge(struct comparison *comparison, hd_view left, hd_view right)
{
    struct map *parents = &comparison->parents;
    hd_handle one = representative(parents, hd_view_to_handle(comparison->left, left));
    hd_handle other = representative(parents, hd_view_to_handle(comparison->right, right));

    if (one == other)
        return false;
    struct map_entry *entry = map_put(parents, one);
    if (entry)
        entry->number = other;
    else
        comparison->is_out_of_memory = true;
    return true;
}

static uint64_t bits_of(hd_view number)
{
    uint64_t bits = 0;
    hd_view_copy_word(number, hd_view_type(number), &bits);
    return bits;
}

static const char *digits_of(hd_view number)
{
    const char *digits = hd_view_digits(number, NULL);
    return digits ? digits : "";
}

/* Compares all but containers' entries, which it leaves for later. */
static bool may_be_equal(struct comparison *comparison, hd_view left, hd_view right)
{
    size_t length = hd_view_length(left);

    if (hd_view_type(left) != hd_view_type(right) || length != hd_view_length(right))
        return false;
    switch (hd_view_type(left)) {
    case HD_TYPE_BOOL:
        return hd_view_bool(left) == hd_view_bool(right);
    case HD_TYPE_DOUBLE:
        return bits_of(left) == bits_of(right) && strcmp(digits_of(left), digits_of(right)) == 0;
    case HD_TYPE_INT:
    case HD_TYPE_HANDLE:
        return bits_of(left) == bits_of(right);
    case HD_TYPE_STRING:
    case HD_TYPE_BYTES:
        return (length > SHORT_TEXT_MAX_BYTES && !merge(comparison, left, right)) ||
               memcmp(left.data, right.data, length) == 0;
    case HD_TYPE_ARRAY:
    case HD_TYPE_OBJECT:
        if (length > 0 && merge(comparison, left, right) &&
            !VECTOR_PUSH(&comparison->pending, (struct pair){left, right, 0}))
            comparison->is_out_of_memory = true;
        return true;
    default:
        return true;
    }
}

static bool compare_next_entry(struct comparison *comparison)
{
    struct pair *top = &comparison->pending.items[comparison->pending.count - 1];
    struct pair pair = *top;
    hd_view left = hd_view_at(comparison->left, pair.left, pair.next);

    if (++top->next == hd_view_length(pair.left))
        comparison->pending.count--;
    if (hd_view_type(pair.left) == HD_TYPE_ARRAY)
        return may_be_equal(comparison, left, hd_view_at(comparison->right, pair.right, pair.next));

    struct text key = view_text(hd_view_key(comparison->left, pair.left, pair.next));
    hd_view right = hd_view_get(comparison->right, pair.right, key.bytes, key.length);
    return right.data && may_be_equal(comparison, left, right);
}

int hd_value_equal(hd_client *client, hd_handle left, hd_handle right, bool *out)
{
    GUARD(left_guard);
    GUARD(right_guard);
    struct comparison comparison = {.left = &left_guard, .right = &right_guard};
    struct pair roots = {0};

    *out = false;
    int r = hd_guard_open_at(client, left, &left_guard, &roots.left);
    if (r == 0)
        r = hd_guard_open_at(client, right, &right_guard, &roots.right);
    if (r < 0)
        return r;

    bool is_equal = may_be_equal(&comparison, roots.left, roots.right);
    while (is_equal && comparison.pending.count > 0 && !comparison.is_out_of_memory)
        is_equal = compare_next_entry(&comparison);
    VECTOR_FREE(&comparison.pending);
    map_free(&comparison.parents);
    if (comparison.is_out_of_memory)
        return fail_no_memory();
    *out = is_equal;
    return 0;
}
