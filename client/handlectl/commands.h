/* The commands. Each gets its own operands, as many as its row allows, and returns if it is done.
 */
#pragma once

#include "client/handlectl/options.h"

typedef void command_function(const struct arguments *arguments);

struct command {
    const char *name; /* one word or two */
    const char *operands;
    size_t least, most;
    uint64_t options; /* beside COMMON_OPTIONS */
    command_function *run;
    const char *summary;
    const char *examples[3];
    const char *heading; /* of the group that it begins */
};

extern const struct command commands[];
extern const size_t command_count;

/* Whether the word begins commands of two words, as "json" does. */
bool command_is_group(const char *word);

/* Takes the command's words off the operands. Ends the program if there is no such command. */
const struct command *command_take(struct arguments *arguments);

command_function run_status, run_list, run_show, run_clients, run_top, run_metrics, run_check;
command_function run_create, run_destroy, run_chmod, run_chown, run_trim, run_gc;
command_function run_put, run_get, run_free, run_explain;
command_function run_names, run_bind, run_unbind, run_wait, run_watch;
command_function run_queues, run_queue_show, run_queue_create, run_queue_send, run_queue_receive,
    run_queue_end;
command_function run_json_load, run_json_get, run_json_set, run_json_drop;
command_function run_json_patch, run_json_merge, run_json_delete, run_json_incr;
command_function run_save, run_verify, run_contents;
command_function run_help;
