#include "client/print/print.h"

#include <errno.h>

/* Looking out for cycles and sharing would double the time. So a notation that spells neither is
 * first written as if the value were a tree, and again with care if it gets this deep or long. */
#define ASSUMED_TREE_MAX_DEPTH 64U
#define ASSUMED_TREE_MAX_BYTES (32 * MIB)
#define NO_LONGER_ASSUMED (-ELOOP)

static void print_leaf(struct output *output, hd_view value)
{
    switch (hd_view_type(value)) {
    case HD_TYPE_NULL:
        output_word(output, "null");
        break;
    case HD_TYPE_BOOL:
        output_word(output, hd_view_bool(value) ? "true" : "false");
        break;
    case HD_TYPE_INT:
        output_int(output, hd_view_int(value));
        break;
    case HD_TYPE_DOUBLE:
        if (hd_view_digits(value, NULL))
            output_word(output, hd_view_digits(value, NULL));
        else
            output_double(output, hd_view_double(value));
        break;
    case HD_TYPE_HANDLE:
        output_handle(output, hd_view_handle(value));
        break;
    case HD_TYPE_STRING:
        output_string(output, view_text(value));
        break;
    case HD_TYPE_BYTES:
        output_bytes(output, view_text(value));
        break;
    default:
        output_word(output, "<invalid>");
    }
}

/* Such a root has no brackets, and a line for each element. */
static bool is_at_lines(const struct printer *printer)
{
    return printer->path.count == 1 && printer->job->has_lines;
}

static enum meeting meeting_of(const struct printer *printer, hd_handle container)
{
    const struct map_entry *known = map_find(&printer->lengths, container);
    return !known ? MEETING_FIRST : known->number ? MEETING_SHARED : MEETING_CYCLE;
}

static bool note_on_path(struct printer *printer, hd_handle container)
{
    struct map_entry *known = map_put(&printer->lengths, container);

    if (known)
        known->number = 0;
    return known != NULL;
}

static void open_container(struct printer *printer, hd_view container)
{
    struct print_frame frame = {container, HD_NULL, 0, printer->output.length};
    enum meeting meeting = MEETING_FIRST;

    if (printer->assumes_tree && (printer->path.count >= ASSUMED_TREE_MAX_DEPTH ||
                                  printer->output.length >= ASSUMED_TREE_MAX_BYTES)) {
        printer->output.error = NO_LONGER_ASSUMED;
        return;
    }
    if (!printer->assumes_tree) {
        frame.handle = hd_view_to_handle(printer->guard, container);
        meeting = meeting_of(printer, frame.handle);
    }
    if (!printer->notation->begin_value(printer, container, meeting))
        return;
    if ((!printer->assumes_tree && !note_on_path(printer, frame.handle)) ||
        !VECTOR_PUSH(&printer->path, frame))
        printer->output.error = hd_fail(-ENOMEM, "this process is out of memory");
    else if (!is_at_lines(printer))
        output_char(&printer->output, hd_view_type(container) == HD_TYPE_ARRAY ? '[' : '{');
}

static void begin(struct printer *printer, hd_view value)
{
    if (hd_view_type(value) >= HD_TYPE_ARRAY)
        open_container(printer, value);
    else if (printer->notation->begin_value(printer, value, MEETING_FIRST))
        print_leaf(&printer->output, value);
}

static void break_line(struct printer *printer)
{
    if (printer->notation->indent > 0)
        output_line_break(&printer->output, printer->notation->indent * printer->path.count);
}

static void close_container(struct printer *printer)
{
    bool has_bracket = !is_at_lines(printer);
    struct print_frame frame = printer->path.items[--printer->path.count];

    if (frame.next > 0)
        break_line(printer);
    if (has_bracket)
        output_char(&printer->output, hd_view_type(frame.container) == HD_TYPE_ARRAY ? ']' : '}');
    if (!printer->assumes_tree)
        map_find(&printer->lengths, frame.handle)->number = printer->output.length - frame.start;
}

static void output_separator(struct output *output, const char *separator)
{
    while (*separator)
        output_char(output, *separator++);
}

static void print_entry(struct printer *printer, hd_view container, size_t index)
{
    if (index > 0)
        output_separator(&printer->output, is_at_lines(printer) ? "\n" : printer->notation->comma);
    break_line(printer);
    if (hd_view_type(container) == HD_TYPE_OBJECT) {
        output_string(&printer->output, view_text(hd_view_key(printer->guard, container, index)));
        output_separator(&printer->output, printer->notation->colon);
    }
    begin(printer, hd_view_at(printer->guard, container, index));
}

void printer_run(struct printer *printer)
{
    begin(printer, printer->root);
    while (printer->path.count > 0 && printer->output.error == 0) {
        struct print_frame *frame = &printer->path.items[printer->path.count - 1];
        if (frame->next < hd_view_length(frame->container))
            print_entry(printer, frame->container, frame->next++);
        else
            close_container(printer);
    }
    VECTOR_FREE(&printer->path);
    map_free(&printer->lengths);
}

static int print_once(struct print_job *job, const hd_guard *guard, hd_view value,
                      bool assumes_tree)
{
    struct printer printer = {.job = job,
                              .notation = job->notation,
                              .guard = guard,
                              .root = value,
                              .assumes_tree = assumes_tree};

    printer.output = (struct output){.bytes = job->text, .limit = job->limit};
    printer.output.bytes.count = 0;
    printer_run(&printer);
    job->text = printer.output.bytes;
    return printer.output.error;
}

int print_view(void *context, const hd_guard *guard, hd_view value)
{
    struct print_job *job = context;

    int r = job->spells_only_trees ? print_once(job, guard, value, true) : NO_LONGER_ASSUMED;
    return r == NO_LONGER_ASSUMED ? print_once(job, guard, value, false) : r;
}

int print_finish(struct print_job *job, int result, char **out, size_t *length)
{
    if (result == 0 && !VECTOR_PUSH(&job->text, 0))
        result = hd_fail(-ENOMEM, "this process is out of memory");
    if (result != 0)
        VECTOR_FREE(&job->text);
    *out = (char *)job->text.items;
    if (result == 0 && length)
        *length = job->text.count - 1;
    return result;
}
