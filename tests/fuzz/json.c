/* The JSON parser in each of its modes, and pointers, on any bytes. */
#include "client/lib/values/builder.h"
#include "shm/support/pointer.h"

#include <handled/json.h>

#define INSIST(condition) ((condition) ? (void)0 : abort())

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static bool parse(hd_builder *builder, const char *text, size_t size, unsigned flags)
{
    int r = hd_json_parse_with(builder, text, size, flags);

    if (r < 0)
        INSIST((r == -EINVAL || r == -ERANGE) && strncmp(hd_last_error(), "line ", 5) == 0);
    else
        INSIST(builder_check_complete(builder) == 0 &&
               utf8_valid_prefix((const char *)builder->text.items, builder->text.count) ==
                   builder->text.count);
    return r == 0;
}

#define ARE_EQUAL(one, other)        \
    ((one).count == (other).count && \
     ((one).count == 0 ||            \
      memcmp((one).items, (other).items, (one).count * sizeof(*(one).items)) == 0))

/* What the strict parser takes, the relaxed one takes too, as the same tree. */
static void parse_both_ways(const char *text, size_t size, unsigned flags)
{
    BUILDER(strict);
    BUILDER(relaxed);
    bool is_relaxed = parse(&relaxed, text, size, flags | HD_JSON_RELAXED);

    if (parse(&strict, text, size, flags))
        INSIST(is_relaxed && ARE_EQUAL(strict.ops, relaxed.ops) &&
               ARE_EQUAL(strict.numbers, relaxed.numbers) && ARE_EQUAL(strict.text, relaxed.text));
}

static void walk_as_pointer(struct text pointer)
{
    struct pointer_fault fault;
    WALK(walk, pointer);

    if (!pointer_is_valid(pointer, &fault))
        return;
    while (!walk_is_done(&walk)) {
        INSIST(walk_step(&walk) && walk.key.length < walk.end - walk.start);
        walk_fault(&walk, "array", walk_index(&walk));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    parse_both_ways((const char *)data, size, 0);
    parse_both_ways((const char *)data, size, HD_JSON_LINES);
    walk_as_pointer((struct text){(const char *)data, size});
    return 0;
}
