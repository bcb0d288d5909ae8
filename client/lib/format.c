/* The display and debug notations. */
#include "client/lib/base/error.h"
#include "client/print/print.h"

/* Past this much text a container is not written again, so sharing cannot multiply the work. */
#define DISPLAY_REPEATS_MAX_BYTES MIB

static bool write_reference(struct output *output, enum meeting meeting)
{
    output_word(output, meeting == MEETING_CYCLE ? "<cycle>" : "<shared>");
    return false;
}

static bool begin_display(struct printer *printer, hd_view value, enum meeting meeting)
{
    struct output *output = &printer->output;

    (void)value;
    if (meeting == MEETING_CYCLE ||
        (meeting == MEETING_SHARED && output->length > DISPLAY_REPEATS_MAX_BYTES))
        return write_reference(output, meeting);
    return true;
}

static bool begin_debug(struct printer *printer, hd_view value, enum meeting meeting)
{
    struct output *output = &printer->output;

    output_word(output, hd_type_name(hd_view_type(value)));
    output_word(output, "@");
    output_handle(output, hd_view_to_handle(printer->guard, value));
    if (hd_view_type(value) <= HD_TYPE_NULL)
        return false;
    output_word(output, " ");
    return meeting == MEETING_FIRST || write_reference(output, meeting);
}

int hd_value_format(hd_client *client, hd_handle value, enum hd_format format, char **out)
{
    static const struct notation notations[] = {
        [HD_FORMAT_DISPLAY] = {begin_display, ", ", ": ", 0},
        [HD_FORMAT_DEBUG] = {begin_debug, ", ", ": ", 0},
    };

    *out = NULL;
    if ((size_t)format >= COUNT_OF(notations))
        return FAIL(EINVAL, "unknown format %d", (int)format);

    struct print_job job = {.notation = &notations[format], .limit = HD_VALUE_FORMAT_MAX_BYTES};
    return print_finish(&job, hd_value_snapshot(client, value, print_view, &job), out, NULL);
}
