#include "client/lib/values/builder.h"

#include "shm/digits.h"
#include "shm/limits.h"

#include <sys/mman.h>

#define HUGE_PAGE_BYTES (2 * MIB)

int hd_builder_create(hd_builder **out)
{
    *out = calloc(1, sizeof(**out));
    return *out ? 0 : fail_no_memory();
}

void builder_clear(hd_builder *builder)
{
    VECTOR_FREE(&builder->ops);
    VECTOR_FREE(&builder->numbers);
    VECTOR_FREE(&builder->text);
    VECTOR_FREE(&builder->open);
    builder->quick_ops = 0;
}

void hd_builder_destroy(hd_builder *builder)
{
    if (builder)
        builder_clear(builder);
    free(builder);
}

/* Makes the failure that has just been recorded the builder's. */
static int stick(hd_builder *builder, int code)
{
    error_save(&builder->error);
    return code;
}

static int check_memory(hd_builder *builder, bool is_allocated)
{
    return LIKELY(is_allocated) ? 0 : stick(builder, fail_no_memory());
}

/* As vector_grow(), but a large vector asks for huge pages: faulting in small ones would take a
 * third of the time of parsing. */
static bool grow(void *address_of_items, size_t *capacity, size_t count, size_t more,
                 size_t item_bytes)
{
    size_t bytes = max_u64(count + more, *capacity * 2) * item_bytes;
    void *larger = NULL;
    void *items;

    if (bytes >= HUGE_PAGE_BYTES / 2)
        larger = aligned_alloc(HUGE_PAGE_BYTES, bytes = round_up(bytes, HUGE_PAGE_BYTES));
    if (!larger)
        return vector_grow(address_of_items, capacity, count + more, item_bytes);
    madvise(larger, bytes, MADV_HUGEPAGE);
    memcpy(&items, address_of_items, sizeof(items));
    if (count > 0)
        memcpy(larger, items, count * item_bytes);
    free(items);
    memcpy(address_of_items, &larger, sizeof(larger));
    *capacity = bytes / item_bytes;
    return true;
}

#define RESERVE(vector, more)                                  \
    (LIKELY((vector)->capacity - (vector)->count >= (more)) || \
     grow(&(vector)->items, &(vector)->capacity, (vector)->count, more, sizeof(*(vector)->items)))

static struct open_container *innermost(const hd_builder *builder)
{
    return builder->open.count > 0 ? &builder->open.items[builder->open.count - 1] : NULL;
}

static int check_place(const hd_builder *builder, bool is_key)
{
    const struct open_container *parent = innermost(builder);
    bool expects_key = parent && parent->is_object && parent->children % 2 == 0;

    if (is_key != expects_key)
        return FAIL(EINVAL, is_key ? "a key belongs in an object, before each value"
                                   : "the object needs a key before this value");
    if (!parent && builder->ops.count > 0)
        return FAIL(EINVAL, "a builder holds one tree, and this one is complete");
    if (parent && parent->children >> parent->is_object == VALUE_MAX_LENGTH)
        return FAIL(ERANGE, "a container has at most %u entries", VALUE_MAX_LENGTH);
    if (builder->ops.count >= ARENA_MAX_OBJECTS)
        return FAIL(ERANGE, "a tree has at most %u values", ARENA_MAX_OBJECTS);
    return 0;
}

static int add_op_checked(hd_builder *builder, uint32_t op, bool is_key)
{
    if (UNLIKELY(builder->error.code != 0))
        return error_restore(&builder->error);
    int r = check_place(builder, is_key);
    if (UNLIKELY(r < 0))
        return stick(builder, r);
    if (builder->drain && builder->ops.count >= builder->drain_at)
        builder->drain(builder);
    if (builder->open.count > 0)
        innermost(builder)->children++;
    r = check_memory(builder, RESERVE(&builder->ops, 1) && VECTOR_PUSH(&builder->ops, op));
    builder->quick_ops =
        min_u64(builder->ops.capacity, builder->drain ? builder->drain_at : ARENA_MAX_OBJECTS);
    return r;
}

/* Nearly every op is in its place in a container, and there is room for it. */
static ALWAYS_INLINE int add_op(hd_builder *builder, uint32_t op, bool is_key)
{
    struct open_container *parent = innermost(builder);

    if (UNLIKELY(!parent || builder->error.code != 0 || parent->children >= VALUE_MAX_LENGTH ||
                 is_key != (parent->is_object && parent->children % 2 == 0) ||
                 builder->ops.count >= builder->quick_ops))
        return add_op_checked(builder, op, is_key);
    parent->children++;
    builder->ops.items[builder->ops.count++] = op;
    return 0;
}

static int add_number(hd_builder *builder, uint32_t code, uint64_t number)
{
    int r = add_op(builder, op_make(code, 0), false);
    return r < 0 ? r : check_memory(builder, VECTOR_PUSH(&builder->numbers, number));
}

static int add_pieces(hd_builder *builder, const char *text, size_t length)
{
    for (size_t done = 0, size; done < length; done += size) {
        size = min_u64(length - done, TEXT_PIECE_BYTES);

        /* Back to the start of a character. */
        for (int back = 0; back < 3 && done + size < length && (text[done + size] & 0xc0) == 0x80;
             back++)
            size--;
        if (!VECTOR_PUSH(&builder->ops, op_make(BUILD_PIECE, (uint32_t)size)))
            return check_memory(builder, false);
    }
    return 0;
}

static ALWAYS_INLINE int add_text(hd_builder *builder, uint32_t code, struct text text, bool is_key)
{
    uint32_t limit = is_key ? VALUE_KEY_MAX_BYTES : VALUE_TEXT_MAX_BYTES;

    if (text.length > limit && builder->error.code == 0)
        return stick(builder, FAIL(ERANGE, "the %s has %zu bytes, and the limit is %u",
                                   is_key                 ? "key"
                                   : code == BUILD_DIGITS ? "integer"
                                                          : cell_type_name((enum cell_type)code),
                                   text.length, limit));
    int r = add_op(builder, op_make(code, (uint32_t)text.length), is_key);
    if (r == 0 && text.length > TEXT_PIECE_BYTES)
        r = add_pieces(builder, text.bytes, text.length);
    if (r < 0 || text.length == 0)
        return r;
    if (!RESERVE(&builder->text, text.length))
        return check_memory(builder, false);
    builder->text.count += text.length;
    memcpy(builder->text.items + builder->text.count - text.length, text.bytes, text.length);
    return 0;
}

static int begin(hd_builder *builder, enum cell_type type)
{
    if (builder->open.count == VALUE_MAX_DEPTH && builder->error.code == 0)
        return stick(builder, FAIL(ERANGE, "a tree has at most %u levels", VALUE_MAX_DEPTH));
    int r = add_op(builder, op_make(type, 0), false);
    if (r < 0)
        return r;
    struct open_container opened = {.op = (uint32_t)builder->ops.count - 1,
                                    .is_object = type == CELL_OBJECT};
    return check_memory(builder, VECTOR_PUSH(&builder->open, opened));
}

int hd_builder_end(hd_builder *builder)
{
    const struct open_container *open = innermost(builder);

    if (builder->error.code != 0)
        return error_restore(&builder->error);
    if (!open || (open->is_object && open->children % 2 != 0))
        return stick(builder, FAIL(EINVAL, open ? "the object's last key has no value"
                                                : "there is no open container to end"));
    builder->ops.items[open->op] |= op_make(0, open->children >> open->is_object);
    builder->open.count--;
    return 0;
}

int builder_check_complete(const hd_builder *builder)
{
    if (builder->error.code != 0)
        return error_restore(&builder->error);
    if (builder->ops.count == 0 || builder->open.count > 0)
        return FAIL(EINVAL, "the builder is empty, or has a container that is not ended");
    return 0;
}

int builder_placeholder(hd_builder *builder)
{
    return add_op(builder, op_make(CELL_INVALID, 0), false);
}

int hd_builder_null(hd_builder *builder)
{
    return add_op(builder, op_make(CELL_NULL, 0), false);
}

int hd_builder_bool(hd_builder *builder, bool value)
{
    return add_op(builder, op_make(CELL_BOOL, value), false);
}

int hd_builder_int(hd_builder *builder, int64_t value)
{
    return add_number(builder, CELL_INT, (uint64_t)value);
}

int hd_builder_digits(hd_builder *builder, const char *digits, size_t length)
{
    struct text text = {digits, length};
    int64_t small;

    if (builder->error.code != 0)
        return error_restore(&builder->error);
    if (!digits_are_integer(text))
        return stick(
            builder,
            FAIL(
                EINVAL,
                "%s is not an integer: expected digits with no leading zero, after an optional '-'",
                QUOTED(text)));
    if (digits_to_int(text, &small))
        return hd_builder_int(builder, small);
    return add_text(builder, BUILD_DIGITS, text, false);
}

int hd_builder_double(hd_builder *builder, double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof(bits));
    return add_number(builder, CELL_DOUBLE, bits);
}

int hd_builder_handle(hd_builder *builder, hd_handle value)
{
    return add_number(builder, CELL_HANDLE, value);
}

int hd_builder_value(hd_builder *builder, hd_handle value)
{
    return add_number(builder, BUILD_EXISTING, value);
}

int hd_builder_string(hd_builder *builder, const char *text, size_t length)
{
    return add_text(builder, CELL_STRING, (struct text){text, length}, false);
}

int hd_builder_bytes(hd_builder *builder, const void *bytes, size_t length)
{
    return add_text(builder, CELL_BYTES, (struct text){bytes, length}, false);
}

int hd_builder_key(hd_builder *builder, const char *key, size_t length)
{
    return add_text(builder, CELL_STRING, (struct text){key, length}, true);
}

int hd_builder_begin_array(hd_builder *builder)
{
    return begin(builder, CELL_ARRAY);
}

int hd_builder_begin_object(hd_builder *builder)
{
    return begin(builder, CELL_OBJECT);
}
