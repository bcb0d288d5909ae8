#include "client/json/format.h"

#include "client/json/pointer.h"
#include "client/print/print.h"

#include <errno.h>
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
static bool refuse(struct printer *printer, const char *what, const char *remedy)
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
    printer->output.error =
        hd_fail(-EINVAL, "JSON cannot spell %s, at %s%s", what, QUOTED(text), remedy);
    VECTOR_FREE(&pointer.bytes);
    return false;
}

static bool write_not_finite(struct printer *printer, double value)
{
    if (!printer->job->spells_nan)
        return refuse(printer, "a NaN or an infinity", "; --relaxed (HD_JSON_RELAXED) writes it");
    output_word(&printer->output, isnan(value) ? "NaN" : value < 0 ? "-Infinity" : "Infinity");
    return false;
}

static bool begin_value(struct printer *printer, hd_view value, enum meeting meeting)
{
    struct output *output = &printer->output;

    switch (hd_view_type(value)) {
    case HD_TYPE_INVALID:
        return refuse(printer, "an unfilled placeholder", "");
    case HD_TYPE_BYTES:
        return refuse(printer, "bytes", "");
    case HD_TYPE_DOUBLE:
        return isfinite(hd_view_double(value)) || write_not_finite(printer, hd_view_double(value));
    case HD_TYPE_HANDLE:
        output_word(output, "\"");
        output_handle(output, hd_view_handle(value));
        output_word(output, "\"");
        return false;
    case HD_TYPE_ARRAY:
    case HD_TYPE_OBJECT:
        if (meeting == MEETING_CYCLE)
            return refuse(printer, "a cycle", "");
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
        struct printer counter = {.job = printer->job,
                                  .notation = &counting,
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

struct formatting {
    const char *pointer;
    unsigned flags;
    struct print_job job;
};

static int write_part(void *context, const hd_guard *guard, hd_view value)
{
    struct formatting *formatting = context;
    struct print_job *job = &formatting->job;

    int r = pointer_follow(guard, formatting->pointer, &value);
    if (r < 0)
        return r;
    if (job->has_lines && hd_view_type(value) != HD_TYPE_ARRAY)
        return hd_fail(-EINVAL, "only an array can be written as JSON Lines, and this is %s",
                       hd_type_name(hd_view_type(value)));
    if (!(formatting->flags & HD_JSON_RAW) || hd_view_type(value) != HD_TYPE_STRING)
        return print_view(job, guard, value);
    job->text.count = 0;
    if (!bytes_append(&job->text, hd_view_text(value), hd_view_length(value)))
        return hd_fail(-ENOMEM, "this process is out of memory");
    return 0;
}

int format_part(hd_client *client, hd_handle root, const char *pointer, unsigned flags, char **out,
                size_t *length)
{
    static const struct notation compact = {begin_writing, ",", ":", 0};
    static const struct notation pretty = {begin_writing, ",", ": ", PRETTY_INDENT};
    unsigned unknown = flags & ~(HD_JSON_PRETTY | HD_JSON_LINES | HD_JSON_RELAXED | HD_JSON_RAW);
    struct print_job job = {
        .notation = flags & HD_JSON_PRETTY ? &pretty : &compact,
        .limit = HD_JSON_MAX_BYTES,
        .spells_only_trees = true,
        .has_lines = flags & HD_JSON_LINES,
        .spells_nan = flags & HD_JSON_RELAXED,
    };
    struct formatting formatting = {pointer, flags, job};

    *out = NULL;
    if (unknown)
        return hd_fail(-EINVAL, "unknown flags %#x", unknown);
    if ((flags & HD_JSON_PRETTY) && job.has_lines)
        return hd_fail(-EINVAL, "JSON Lines cannot be indented");
    int r = pointer_check(pointer);
    if (r == 0)
        r = hd_value_snapshot(client, root, write_part, &formatting);
    return print_finish(&formatting.job, r, out, length);
}

int hd_json_format(hd_client *client, hd_handle value, unsigned flags, char **out, size_t *length)
{
    return format_part(client, value, "", flags, out, length);
}
