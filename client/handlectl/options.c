/* getopt_long() is not used. It would take a negative handle for options, and it accepts
 * abbreviations, which a new option could make ambiguous. */
#include "client/handlectl/options.h"

#include "client/handlectl/output/text.h"

#include <ctype.h>

const struct option options[OPTION_IDS] = {
    [OPTION_SOCKET] = {"--socket", "PATH", "the daemon's socket (default: $HANDLED_SOCKET)"},
    [OPTION_JSON] = {"--json", NULL, "print JSON, for scripts"},
    [OPTION_HELP] = {"--help", NULL, "describe handlectl, or the command"},
    [OPTION_VERSION] = {"--version", NULL, "print the version"},
    [OPTION_QUIET] = {"--quiet", NULL, "print the names alone"},
    [OPTION_LIMIT] = {"--limit", "N", "list the N largest objects (default: 20; with --json, all)"},
    [OPTION_ALL] = {"--all", NULL, "list every object"},
    [OPTION_CLIENTS] = {"--clients", NULL, "show clients, not arenas"},
    [OPTION_QUEUES] = {"--queues", NULL, "show queues, not arenas"},
    [OPTION_SORT] = {"--sort", "COLUMN", "sort by the column with this title"},
    [OPTION_INTERVAL] = {"--interval", "TIME", "the time between samples (default: 1s)"},
    [OPTION_COUNT] = {"--count", "N", "end after N samples or changes"},
    [OPTION_MAX_BYTES] = {"--max-bytes", "SIZE", "the most that it may hold, as in 64M or 1.5GiB"},
    [OPTION_MAX_OBJECTS] = {"--max-objects", "N", "the most objects that it may hold"},
    [OPTION_MODE] = {"--mode", "OCTAL", "who may read and write (default: 0600)"},
    [OPTION_GROUP] = {"--group", "GROUP", "its group, by name or number (default: yours)"},
    [OPTION_VALUES] = {"--values", NULL, "hold values, such as JSON documents, not bytes"},
    [OPTION_CAPACITY] = {"--capacity", "N", "the most messages that it holds (default: 1024)"},
    [OPTION_BROADCAST] = {"--broadcast", NULL, "every receiver gets each message"},
    [OPTION_UNBOUNDED] = {"--unbounded", NULL, "grow past the capacity while the arena has room"},
    [OPTION_MAX_DELIVERIES] = {"--max-deliveries", "N",
                               "set a message aside after N deaths of receivers (default: 5)"},
    [OPTION_NAME] = {"--name", "NAME", "bind this name to the object once it is complete"},
    [OPTION_TYPE] = {"--type", "TAG", "give the object a type tag"},
    [OPTION_HEX] = {"--hex", NULL, "print a hex dump"},
    [OPTION_REPLACE] = {"--replace", NULL,
                        "bind the name even if it is bound; put frees the old object"},
    [OPTION_EXPECT] = {"--expect", "HANDLE", "only if the name stands for this handle now"},
    [OPTION_TIMEOUT] = {"--timeout", "TIME", "give up after this long, as in 500ms, 30 or 2m"},
    [OPTION_PRETTY] = {"--pretty", NULL, "indent, as on a terminal"},
    [OPTION_RAW] = {"--raw", NULL, "print a string as it is, without quotes"},
    [OPTION_LINES] = {"--lines", NULL, "JSON Lines: an array, as one value a line"},
    [OPTION_RELAXED] = {"--relaxed", NULL, "allow comments, trailing commas, NaN and Infinity"},
    [OPTION_ARENA] = {"--arena", "NAME", "put it in this value arena, which is made if need be"},
    [OPTION_BY_NAME] = {"--by-name", NULL, "the operand is a name, even if it looks like a number"},
    [OPTION_BY_NUMBER] = {"--by-number", NULL, "the operand is an id or a handle, never a name"},
};

static const char *const aliases[OPTION_IDS] = {
    [OPTION_HELP] = "-h",
    [OPTION_VERSION] = "-V",
    [OPTION_QUIET] = "-q",
};

static enum option_id find_option(const char *name)
{
    struct suggestion suggestion = {.typed = name};

    for (enum option_id id = 0; id < OPTION_IDS; id++) {
        if (strcmp(name, options[id].name) == 0 || (aliases[id] && strcmp(name, aliases[id]) == 0))
            return id;
        suggestion_offer(&suggestion, options[id].name);
    }
    if (suggestion.best)
        fail_usage("unknown option \"%s\"; did you mean %s?", name, suggestion.best);
    fail_usage("unknown option \"%s\"; see `handlectl --help`, or put -- before an operand that "
               "starts with a dash",
               name);
}

/* Returns the last word that it used. */
static char **take_option(struct arguments *arguments, char **word)
{
    const char *equals = strchrnul(*word, '=');
    AUTO_FREE char *name = allocated(strndup(*word, (size_t)(equals - *word)));
    enum option_id id = find_option(name);
    const char *value = "";

    if (!options[id].value && *equals)
        fail_usage("%s takes no value", name);
    if (options[id].value) {
        value = *equals ? equals + 1 : *++word;
        if (!value || !*value)
            fail_usage("%s needs a value: %s %s", name, name, options[id].value);
    }
    arguments->options[id] = value;
    return word;
}

static bool is_option(const char *word)
{
    return word[0] == '-' && word[1] != 0 && !isdigit((unsigned char)word[1]);
}

struct arguments arguments_parse(int argc, char **argv)
{
    struct arguments arguments = {.operands = allocated(calloc((size_t)argc + 1, sizeof(char *)))};
    bool options_ended = false;

    for (char **word = argv + 1; word < argv + argc; word++) {
        if (options_ended || !is_option(*word))
            arguments.operands[arguments.count++] = *word;
        else if (strcmp(*word, "--") == 0)
            options_ended = true;
        else
            word = take_option(&arguments, word);
    }
    return arguments;
}

void arguments_exclude(const struct arguments *arguments, enum option_id one, enum option_id other)
{
    if (arguments->options[one] && arguments->options[other])
        fail_usage("%s and %s exclude each other", options[one].name, options[other].name);
}
