#include "client/handlectl/commands.h"

#include "client/handlectl/output/text.h"
#include "client/handlectl/resolve.h"

/* clang-format off */
const struct command commands[] = {
    {"status", "", 0, 0, 0, run_status,
     "the daemon, and how much of its memory is in use",
     .examples = {"status", "--socket /run/handled/handled.sock --json status"}, .heading = "Looking"},
    {"list", "", 0, 0, TAKES(QUIET), run_list,
     "the arenas",
     .examples = {"list", "--json list | jq -r '.[] | select(.objects == 0) | .id'"}},
    {"show", "ARENA", 1, 1, TAKES(LIMIT) | TAKES(ALL) | RESOLVE_OPTIONS, run_show,
     "where an arena's memory is, and who keeps it there",
     .examples = {"show frames", "show 3 --all"}},
    {"clients", "", 0, 0, 0, run_clients,
     "the processes, and what each owns, pins and holds back",
     .examples = {"clients", "--json clients | jq '.[] | select(.held_bytes > 0) | .pid'"}},
    {"top", "", 0, 0,
     TAKES(CLIENTS) | TAKES(QUEUES) | TAKES(SORT) | TAKES(INTERVAL) | TAKES(COUNT), run_top,
     "a live view of arenas, clients and queues, with rates",
     .examples = {"top", "top --clients --sort req/s", "--json top --interval 10s --count 6"}},
    {"metrics", "", 0, 0, 0, run_metrics,
     "counters and gauges in Prometheus's text format",
     .examples = {"metrics > handled.new && mv handled.new handled.prom"}},
    {"check", "", 0, 0, 0, run_check,
     "audit the daemon's state; exits with 1 on a fault",
     .examples = {"check"}},

    {"create", "NAME", 1, 1,
     TAKES(MAX_BYTES) | TAKES(MAX_OBJECTS) | TAKES(MODE) | TAKES(GROUP) | TAKES(VALUES), run_create,
     "make a persistent arena",
     .examples = {"create frames", "create frames --max-bytes 1.5GiB --mode 0640 --group video",
      "create config --values --mode 0644"}, .heading = "Arenas"},
    {"destroy", "ARENA", 1, 1, RESOLVE_OPTIONS, run_destroy,
     "destroy an arena; all of its handles go stale",
     .examples = {"destroy frames", "destroy --by-number 7"}},
    {"chmod", "ARENA MODE", 2, 2, RESOLVE_OPTIONS, run_chmod,
     "change who may read and write an arena",
     .examples = {"chmod frames 0640", "chmod frames g+w,o="}},
    {"chown", "ARENA [USER][:GROUP]", 2, 2, RESOLVE_OPTIONS, run_chown,
     "change an arena's user or group",
     .examples = {"chown frames :video", "chown cache www-data:www-data"}},
    {"trim", "[ARENA]", 0, 1, RESOLVE_OPTIONS, run_trim,
     "give free pages back to the system now",
     .examples = {"trim", "trim frames"}},
    {"gc", "[ARENA]", 0, 1, RESOLVE_OPTIONS, run_gc,
     "collect and compact one value arena, or all",
     .examples = {"gc", "gc config"}},

    {"put", "ARENA FILE|-...", 2, SIZE_MAX,
     TAKES(NAME) | TAKES(REPLACE) | TAKES(TYPE) | RESOLVE_OPTIONS, run_put,
     "store each file as one object, and print its handle",
     .examples = {"put frames *.jpg", "put models - --name weights < weights.bin",
      "put frames photo.jpg --name latest --replace"}, .heading = "Objects"},
    {"get", "HANDLE", 1, 1, TAKES(HEX) | RESOLVE_OPTIONS, run_get,
     "write an object's bytes to standard output",
     .examples = {"get 0x0000000100010000 > photo.jpg", "get --hex weights | head"}},
    {"free", "HANDLE", 1, 1, RESOLVE_OPTIONS, run_free,
     "free an object",
     .examples = {"free 0x0000000100010000", "free weights"}},
    {"explain", "HANDLE", 1, 1, RESOLVE_OPTIONS, run_explain,
     "what a handle stands for, or why it does not resolve",
     .examples = {"explain 0x0000000100010000", "explain -9223372036854710272"}},

    {"names", "[PREFIX]", 0, 1, TAKES(QUIET), run_names,
     "the names, and what each stands for",
     .examples = {"names", "names -q user."}, .heading = "Names"},
    {"bind", "NAME HANDLE", 2, 2, TAKES(REPLACE) | TAKES(EXPECT) | RESOLVE_OPTIONS, run_bind,
     "give an object a name",
     .examples = {"bind latest 0x0000000100010000", "bind --replace latest weights",
      "bind --expect 0x0000000100010000 latest 0x0000000100010001"}},
    {"unbind", "NAME", 1, 1, TAKES(EXPECT), run_unbind,
     "remove a name; the object stays",
     .examples = {"unbind latest"}},
    {"wait", "NAME", 1, 1, TAKES(TIMEOUT), run_wait,
     "wait until a name is bound, and print its handle",
     .examples = {"wait weights --timeout 30s", "wait weights --timeout 0"}},
    {"watch", "NAME", 1, 1, TAKES(COUNT), run_watch,
     "print a line for each change of a name or its document",
     .examples = {"watch config", "--json watch config --count 1"}},

    {"queues", "", 0, 0, TAKES(QUIET), run_queues,
     "the queues: what waits, and who holds the rest",
     .examples = {"queues", "--json queues | jq '.[] | select(.set_aside > 0) | .name'"}, .heading = "Queues"},
    {"queue create", "ARENA NAME", 2, 2,
     TAKES(CAPACITY) | TAKES(BROADCAST) | TAKES(UNBOUNDED) | TAKES(MAX_DELIVERIES) | RESOLVE_OPTIONS,
     run_queue_create,
     "make a queue, and give it a name",
     .examples = {"queue create frames jobs", "queue create frames preview --broadcast --capacity 8"}},
    {"queue send", "NAME FILE|-", 2, 2, TAKES(TIMEOUT) | RESOLVE_OPTIONS, run_queue_send,
     "send a file as one message",
     .examples = {"queue send jobs photo.jpg", "queue send jobs - --timeout 5s < photo.jpg"}},
    {"queue receive", "NAME", 1, 1, TAKES(TIMEOUT) | TAKES(HEX) | RESOLVE_OPTIONS, run_queue_receive,
     "wait for one message, and write it to standard output",
     .examples = {"queue receive jobs > photo.jpg", "queue receive jobs --hex --timeout 0"}},
    {"queue end", "NAME", 1, 1, RESOLVE_OPTIONS, run_queue_end,
     "tell the receivers that no more messages will come",
     .examples = {"queue end jobs"}},
    {"queue show", "NAME", 1, 1, RESOLVE_OPTIONS, run_queue_show,
     "a queue's figures, and its messages in hands or set aside",
     .examples = {"queue show jobs"}},

    {"json load", "NAME FILE|-", 2, 2,
     TAKES(LINES) | TAKES(RELAXED) | TAKES(ARENA) | TAKES(MODE) | TAKES(GROUP), run_json_load,
     "make or atomically replace a document",
     .examples = {"json load languages /usr/share/iso-codes/json/iso_639-3.json",
      "json load --lines events - < events.log",
      "json load user.7 7.json --arena users --mode 0640 --group www-data"}, .heading = "Documents"},
    {"json get", "NAME [POINTER]", 1, 2, TAKES(PRETTY) | TAKES(RAW) | TAKES(LINES) | TAKES(RELAXED),
     run_json_get,
     "print a document, or the part at an RFC 6901 pointer",
     .examples = {"json get config", "json get --raw languages /639-3/0/name"}},
    {"json set", "NAME POINTER VALUE", 3, 3, TAKES(RELAXED), run_json_set,
     "replace or add one part of a document",
     .examples = {"json set config /workers 8", "json set config /hosts/- '\"db2\"'",
      "json set config /limits - < limits.json"}},
    {"json delete", "NAME POINTER", 2, 2, 0, run_json_delete,
     "remove one part of a document",
     .examples = {"json delete config /hosts/0"}},
    {"json incr", "NAME POINTER [BY]", 2, 3, 0, run_json_incr,
     "add to an integer, and print the sum",
     .examples = {"json incr stats /visits", "json incr stock /apples -3"}},
    {"json patch", "NAME FILE|-", 2, 2, TAKES(LINES) | TAKES(RELAXED), run_json_patch,
     "apply an RFC 6902 JSON Patch, all of it or none",
     .examples = {"json patch config changes.json"}},
    {"json merge", "NAME FILE|-", 2, 2, TAKES(RELAXED), run_json_merge,
     "apply an RFC 7396 Merge Patch, all of it or none",
     .examples = {"json merge config overrides.json"}},
    {"json drop", "NAME", 1, 1, 0, run_json_drop,
     "remove a document",
     .examples = {"json drop config"}},

    {"save", "FILE|-", 1, 1, 0, run_save,
     "write the persistent arenas to a file, for `handled --restore`",
     .examples = {"save backup.handled", "save - | zstd > backup.handled.zst"}, .heading = "Saving"},
    {"verify", "FILE|-", 1, 1, 0, run_verify,
     "check a saved file, with no daemon; exits with 1 on a fault",
     .examples = {"verify backup.handled", "--json verify - < backup.handled | jq .saved_at"}},
    {"contents", "FILE|-", 1, 1, 0, run_contents,
     "the arenas in a saved file, with no daemon",
     .examples = {"contents backup.handled"}},

    {"help", "[COMMAND]", 0, 2, 0, run_help,
     "a command's options, with examples",
     .examples = {"help put", "help json set"}, .heading = "Help"},
};

/* What people type who come from other tools. */
static const struct {
    const char *typed, *meant;
} synonyms[] = {
    {"ls", "list"}, {"arenas", "list"}, {"ps", "clients"}, {"info", "show"}, {"inspect", "show"},
    {"cat", "get"}, {"rm", "free"}, {"delete", "destroy"}, {"new", "create"}, {"load", "json load"},
    {"set", "json set"}, {"drop", "json drop"}, {"version", "--version"},
    {"send", "queue send"}, {"receive", "queue receive"}, {"queue list", "queues"},
};
/* clang-format on */

const size_t command_count = COUNT_OF(commands);

static _Noreturn void fail_unknown(const char *name)
{
    struct suggestion suggestion = {.typed = name};

    suggestion_offer(&suggestion, "json");
    for (size_t i = 0; i < command_count; i++)
        suggestion_offer(&suggestion, commands[i].name);
    for (size_t i = 0; i < COUNT_OF(synonyms); i++)
        if (strcmp(name, synonyms[i].typed) == 0)
            suggestion.best = synonyms[i].meant;
    if (suggestion.best)
        fail_usage("unknown command \"%s\"; did you mean `handlectl %s`?", name, suggestion.best);
    fail_usage("unknown command \"%s\"; `handlectl --help` lists them", name);
}

bool command_is_group(const char *word)
{
    return strcmp(word, "json") == 0 || strcmp(word, "queue") == 0;
}

const struct command *command_take(struct arguments *arguments)
{
    size_t words = command_is_group(operand(arguments, 0)) ? 2 : 1;

    if (arguments->count < words && strcmp(operand(arguments, 0), "queue") == 0)
        fail_usage(
            "queue needs one of create, send, receive, end and show; see `handlectl --help`");
    if (arguments->count < words)
        fail_usage("json needs one of load, get, set, delete, incr, patch, merge and drop; see "
                   "`handlectl --help`");
    AUTO_FREE char *name = words == 1
                               ? copy_text(operand(arguments, 0))
                               : format_text("%s %s", operand(arguments, 0), operand(arguments, 1));
    arguments->operands += words;
    arguments->count -= words;
    for (size_t i = 0; i < command_count; i++)
        if (strcmp(name, commands[i].name) == 0)
            return &commands[i];
    fail_unknown(name);
}
