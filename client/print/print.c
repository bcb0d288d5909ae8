#include "client/print/print.h"

#include <errno.h>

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

static void open_container(struct printer *printer, hd_view container)
{
    struct print_frame frame = {container, hd_view_to_handle(printer->guard, container), 0,
                                printer->output.length};
    struct map_entry *known = map_find(&printer->lengths, frame.handle);
    enum meeting meeting = !known ? MEETING_FIRST : known->number ? MEETING_SHARED : MEETING_CYCLE;

    if (!printer->notation->begin_value(printer, container, meeting))
        return;
    known = map_put(&printer->lengths, frame.handle);
    if (!known || !VECTOR_PUSH(&printer->path, frame)) {
        printer->output.error = hd_fail(-ENOMEM, "this process is out of memory");
        return;
    }
    known->number = 0;
    output_word(&printer->output, hd_view_type(container) == HD_TYPE_ARRAY ? "[" : "{");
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
    struct print_frame frame = printer->path.items[--printer->path.count];

    if (frame.next > 0)
        break_line(printer);
    output_word(&printer->output, hd_view_type(frame.container) == HD_TYPE_ARRAY ? "]" : "}");
    map_find(&printer->lengths, frame.handle)->number = printer->output.length - frame.start;
}

static void print_entry(struct printer *printer, hd_view container, size_t index)
{
    if (index > 0)
        output_word(&printer->output, printer->notation->comma);
    break_line(printer);
    if (hd_view_type(container) == HD_TYPE_OBJECT) {
        output_string(&printer->output, view_text(hd_view_key(printer->guard, container, index)));
        output_word(&printer->output, printer->notation->colon);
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

int print_value(hd_client *client, hd_handle value, const struct notation *notation, uint64_t limit,
                char **out, size_t *length)
{
    CLEANUP(hd_guard_close) hd_guard guard = {0};
    struct printer printer = {.notation = notation, .output.limit = limit, .guard = &guard};
    struct output *output = &printer.output;

    *out = NULL;
    int r = hd_guard_open_at(client, value, &guard, &printer.root);
    if (r < 0)
        return r;
    printer_run(&printer);
    output->limit++;
    output_text(output, (struct text){"", 1});
    if (output->error < 0) {
        VECTOR_FREE(&output->bytes);
        return output->error;
    }
    *out = (char *)output->bytes.items;
    if (length)
        *length = output->bytes.count - 1;
    return 0;
}
