/* The json commands. */
#include "client/handlectl/accounts.h"
#include "client/handlectl/commands.h"
#include "client/handlectl/input.h"
#include "client/handlectl/output/record.h"
#include "client/handlectl/parse.h"

#include <handled/json.h>

#define FIRST_READ_BYTES 65536U
#define DEFAULT_MODE 0600U

/* The caller's to free. An endless input is refused as soon as it passes the limit. */
static char *read_text(const struct input *input, size_t *length)
{
    char *text = NULL;
    size_t capacity = input->file_size + FIRST_READ_BYTES;

    for (*length = 0; input->file_size <= HD_JSON_MAX_BYTES && *length <= HD_JSON_MAX_BYTES;
         capacity = smaller(2 * capacity, HD_JSON_MAX_BYTES + 1)) {
        text = allocated(realloc(text, capacity));
        *length += input_read(input, text + *length, capacity - *length);
        if (*length < capacity)
            return text;
    }
    fail("%s is too large: the limit for a document is %s", input->name,
         SIZE_TEXT(HD_JSON_MAX_BYTES));
}

static void report_document(const char *name)
{
    hd_handle root;

    if (!json_wanted)
        return;
    (void)hd_name_lookup(connection(), name, &root);
    record_print(RECORD(TEXT("name", NULL, name), FIELD(HANDLE, "handle", NULL, root)));
}

static unsigned flag_if(const struct arguments *arguments, enum option_id id, unsigned flag)
{
    return arguments->options[id] ? flag : 0;
}

static unsigned input_flags(const struct arguments *arguments, const char *path)
{
    return hd_json_flags_for_path(path) | flag_if(arguments, OPTION_LINES, HD_JSON_LINES) |
           flag_if(arguments, OPTION_RELAXED, HD_JSON_RELAXED);
}

static void builder_end(hd_builder **builder)
{
    hd_builder_destroy(*builder);
}

#define AUTO_BUILDER CLEANUP(builder_end)

/* NULL if the text is malformed. */
static hd_builder *parse_text(const char *text, size_t length, unsigned flags)
{
    hd_builder *builder;

    must(hd_builder_create(&builder));
    if (hd_json_parse_with(builder, text, length, flags) == 0)
        return builder;
    hd_builder_destroy(builder);
    return NULL;
}

/* For real JSON Lines, this stops at the second line. */
static bool is_one_value_in_several_lines(const char *text, size_t length)
{
    AUTO_BUILDER hd_builder *whole = parse_text(text, length, 0);
    AUTO_BUILDER hd_builder *lines = whole ? parse_text(text, length, HD_JSON_LINES) : NULL;

    return whole && !lines;
}

void run_json_load(const struct arguments *arguments)
{
    const char *mode = arguments->options[OPTION_MODE];
    const char *group = arguments->options[OPTION_GROUP];
    struct hd_publish_options where = {
        .arena = arguments->options[OPTION_ARENA],
        .mode = mode ? parse_mode(mode, DEFAULT_MODE) : 0,
        .has_group = group != NULL,
        .group = group ? parse_group(group) : 0,
    };
    if (mode && where.mode == 0)
        fail_usage("with --mode %s nobody could read the document", mode);

    hd_client *client = connection();
    struct input input = input_open(operand(arguments, 1));
    size_t length;
    AUTO_FREE char *text = read_text(&input, &length);
    unsigned flags = input_flags(arguments, operand(arguments, 1));
    unsigned asked = input_flags(arguments, "");

    /* One value that spans lines is a document, whatever the file's name says. */
    if (flags & ~asked & HD_JSON_LINES && is_one_value_in_several_lines(text, length))
        flags = asked;
    if (hd_json_load_with(client, operand(arguments, 0), text, length, flags, &where) < 0)
        fail("cannot load %s: %s", input.name, hd_last_error());
    report_document(operand(arguments, 0));
}

/* A raw string may hold NUL. */
static void print_for_terminal(const char *text, size_t length)
{
    for (const char *part = text; part <= text + length; part += strlen(part) + 1) {
        if (part > text)
            print("\\u0000");
        print_escaped(part, ESCAPE_DOCUMENT);
    }
}

/* Whatever was loaded comes out again, NaN too, unless --json has promised strict JSON. */
void run_json_get(const struct arguments *arguments)
{
    const char *pointer = arguments->count > 1 ? operand(arguments, 1) : "";
    unsigned flags = input_flags(arguments, "") | flag_if(arguments, OPTION_RAW, HD_JSON_RAW) |
                     flag_if(arguments, OPTION_PRETTY, HD_JSON_PRETTY);
    AUTO_FREE char *text = NULL;
    size_t length;

    arguments_exclude(arguments, OPTION_LINES, OPTION_PRETTY);
    arguments_exclude(arguments, OPTION_RAW, OPTION_JSON);
    if (!json_wanted)
        flags |= HD_JSON_RELAXED;
    if (!json_wanted && !(flags & HD_JSON_LINES) && printing_to_terminal())
        flags |= HD_JSON_PRETTY;
    must(hd_json_get(connection(), operand(arguments, 0), pointer, flags, &text, &length));
    if (printing_to_terminal())
        print_for_terminal(text, length);
    else
        print_bytes(text, length);
    if (length > 0 || !(flags & HD_JSON_LINES))
        print("\n");
}

static hd_builder *parse_file(const struct arguments *arguments, const char *path)
{
    struct input input = input_open(path);
    size_t length;
    AUTO_FREE char *text = read_text(&input, &length);
    hd_builder *builder = parse_text(text, length, input_flags(arguments, path));

    if (!builder)
        fail("cannot read %s: %s", input.name, hd_last_error());
    return builder;
}

void run_json_set(const struct arguments *arguments)
{
    hd_client *client = connection();
    const char *name = operand(arguments, 0);
    const char *value = operand(arguments, 2);
    size_t length = strlen(value);
    unsigned flags = input_flags(arguments, "");
    AUTO_FREE char *piped = NULL;
    AUTO_BUILDER hd_builder *builder = NULL;

    bool is_piped = strcmp(value, "-") == 0;
    if (is_piped) {
        struct input input = input_open(value);
        piped = read_text(&input, &length);
        value = piped;
    }
    bool is_word = !is_piped && !strchr("{[\"-0123456789", value[strspn(value, " \t\r\n")]);
    if ((is_word || flags != 0) && !(builder = parse_text(value, length, flags))) {
        if (!is_word)
            fail("%s", hd_last_error());
        fail("the value is not JSON: %s. A string needs quotes that the shell leaves alone: "
             "'\"%s\"'",
             hd_last_error(), value);
    }
    must(builder ? hd_document_set(client, name, operand(arguments, 1), builder)
                 : hd_json_set(client, name, operand(arguments, 1), value, length));
    report_document(name);
}

static void apply_file(const struct arguments *arguments,
                       int (*apply)(hd_client *, const char *, const hd_builder *))
{
    hd_client *client = connection();
    AUTO_BUILDER hd_builder *builder = parse_file(arguments, operand(arguments, 1));

    must(apply(client, operand(arguments, 0), builder));
    report_document(operand(arguments, 0));
}

void run_json_patch(const struct arguments *arguments)
{
    apply_file(arguments, hd_document_patch);
}

void run_json_merge(const struct arguments *arguments)
{
    apply_file(arguments, hd_document_merge);
}

void run_json_delete(const struct arguments *arguments)
{
    must(hd_json_delete(connection(), operand(arguments, 0), operand(arguments, 1)));
    report_document(operand(arguments, 0));
}

static int64_t parse_step(const char *text)
{
    bool is_negative = text[0] == '-';
    uint64_t size;

    if (!parse_decimal(text + (is_negative || text[0] == '+'), &size) ||
        size > (uint64_t)INT64_MAX + is_negative)
        fail_usage("BY must be a whole number that fits 64 bits, as in 5 or -1, not \"%s\"", text);
    return (int64_t)(is_negative ? -size : size);
}

/* The sum alone is JSON too. */
void run_json_incr(const struct arguments *arguments)
{
    int64_t by = arguments->count > 2 ? parse_step(operand(arguments, 2)) : 1;
    int64_t sum;

    must(hd_json_increment(connection(), operand(arguments, 0), operand(arguments, 1), by, &sum));
    print("%" PRId64 "\n", sum);
}

void run_json_drop(const struct arguments *arguments)
{
    must(hd_json_drop(connection(), operand(arguments, 0)));
    report_document(operand(arguments, 0));
}
