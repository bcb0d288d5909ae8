/* The JSON notations. */
#include "client/print/print.h"

#include <errno.h>
#include <handled/json.h>
#include <math.h>

#define PRETTY_INDENT 2U

static void output_pointer_step(struct output *pointer, struct text key)
{
    for (const char *c = key.bytes; c < key.bytes + key.length; c++)
        if (*c == '~' || *c == '/')
            output_word(pointer, *c == '~' ? "~0" : "~1");
        else
            output_text(pointer, (struct text){c, 1});
}

/* Fails, with the pointer to the value at hand. */
static bool refuse(struct printer *printer, const char *what)
{
    struct output pointer = {.limit = UINT64_MAX};

    for (size_t i = 0; i < printer->path.count && pointer.length < sizeof(struct quoted); i++) {
        const struct print_frame *frame = &printer->path.items[i];
        output_word(&pointer, "/");
        if (hd_view_type(frame->container) == HD_TYPE_ARRAY)
            output_int(&pointer, (int64_t)frame->next - 1);
        else
            output_pointer_step(&pointer, view_text(hd_view_key(printer->guard, frame->container,
                                                                frame->next - 1)));
    }
    struct text text = {(const char *)pointer.bytes.items, pointer.bytes.count};
    printer->output.error = hd_fail(-EINVAL, "JSON cannot spell %s, at %s", what, QUOTED(text));
    VECTOR_FREE(&pointer.bytes);
    return false;
}

static bool begin_value(struct printer *printer, hd_view value, enum meeting meeting)
{
    struct output *output = &printer->output;

    switch (hd_view_type(value)) {
    case HD_TYPE_INVALID:
        return refuse(printer, "an unfilled placeholder");
    case HD_TYPE_BYTES:
        return refuse(printer, "bytes");
    case HD_TYPE_DOUBLE:
        return isfinite(hd_view_double(value)) || refuse(printer, "a NaN or an infinity");
    case HD_TYPE_HANDLE:
        output_word(output, "\"");
        output_handle(output, hd_view_handle(value));
        output_word(output, "\"");
        return false;
    case HD_TYPE_ARRAY:
    case HD_TYPE_OBJECT:
        if (meeting == MEETING_CYCLE)
            return refuse(printer, "a cycle");
        if (printer->path.count >= HD_JSON_MAX_DEPTH)
            output->error = hd_fail(-ERANGE, "the nesting is deeper than the limit of %u levels",
                                    HD_JSON_MAX_DEPTH);
        return output->error == 0;
    default:
        return true;
    }
}

static bool begin_counting(struct printer *printer, hd_view value, enum meeting meeting)
{
    if (meeting != MEETING_SHARED)
        return begin_value(printer, value, meeting);
    output_count(&printer->output,
                 map_find(&printer->lengths, hd_view_to_handle(printer->guard, value))->number);
    return false;
}

/* A few shared containers can stand for more text than there is memory. So at the first sign of
 * sharing the whole is measured, which visits each container once. */
static bool begin_writing(struct printer *printer, hd_view value, enum meeting meeting)
{
    static const struct notation counting = {begin_counting, ",", ":", 0};

    if (meeting == MEETING_SHARED && !printer->is_measured) {
        struct printer counter = {.notation = &counting,
                                  .output = {.limit = printer->output.limit, .counts_only = true},
                                  .guard = printer->guard,
                                  .root = printer->root};
        printer_run(&counter);
        printer->is_measured = true;
        if (counter.output.error < 0) {
            printer->output.error = counter.output.error;
            return false;
        }
    }
    return begin_value(printer, value, meeting);
}

int hd_json_format(hd_client *client, hd_handle value, unsigned flags, char **out, size_t *length)
{
    static const struct notation compact = {begin_writing, ",", ":", 0};
    static const struct notation pretty = {begin_writing, ",", ": ", PRETTY_INDENT};

    *out = NULL;
    if (flags & ~HD_JSON_PRETTY)
        return hd_fail(-EINVAL, "unknown flags %#x", flags & ~HD_JSON_PRETTY);
    return print_value(client, value, flags & HD_JSON_PRETTY ? &pretty : &compact,
                       HD_JSON_MAX_BYTES, out, length);
}
