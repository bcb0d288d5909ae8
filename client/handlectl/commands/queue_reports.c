/* queues and queue show: what waits, who holds what, and what was set aside. */
#include "client/handlectl/commands.h"
#include "client/handlectl/queue_survey.h"
#include "client/handlectl/resolve.h"

static const char *kind_of(const struct hd_queue_info *info)
{
    if (info->flags & HD_QUEUE_BROADCAST)
        return "broadcast";
    return info->flags & HD_QUEUE_UNBOUNDED ? "unbounded" : "work";
}

static const char *state_of(const struct hd_queue_info *info)
{
    if (info->is_freed)
        return "freed";
    return info->is_ended ? "ended" : "open";
}

static struct record queue_record(const struct snapshot *snapshot, const struct hd_queue_info *info,
                                  const char *holders)
{
    return RECORD(
        TEXT("name", "NAME", queue_name(snapshot, info)),
        FIELD(HANDLE, "handle", "HANDLE", info->queue),
        FIELD(ID, "arena", NULL, hd_arena_id(info->arena)),
        TEXT("arena_name", "ARENA", queue_arena_name(snapshot, info)),
        TEXT("kind", "KIND", kind_of(info)),
        TEXT("state", "STATE", state_of(info), .tone = tone_if(info->is_freed, TONE_WARNING)),
        FIELD(COUNT, "depth", "DEPTH", info->depth),
        FIELD(COUNT, "capacity", "CAPACITY", info->capacity),
        FIELD(COUNT, "max_deliveries", NULL, info->max_deliveries),
        FIELD(COUNT, "ends", NULL, info->ends), FIELD(COUNT, "sent", "SENT", info->sent),
        FIELD(COUNT, "received", NULL, info->received), QUEUE_TROUBLE_FIELDS(info),
        FIELD(COUNT, "in_hands", "IN HANDS", info->in_hands), TEXT(NULL, "HELD BY", holders), );
}

/* As members of the open JSON object. */
static void print_members(const struct snapshot *snapshot, const struct surveyed_queue *queue)
{
    record_print_fields(queue_record(snapshot, &queue->info, NULL));
    json_open_array("holders");
    for (size_t i = 0; i < queue->holders.count; i++) {
        const struct holder *holder = &queue->holders.items[i];
        const struct client *client = snapshot_find_client(snapshot, holder->client);
        record_print(RECORD(FIELD(ID, "id", NULL, holder->client),
                            FIELD(ID, "pid", NULL, client ? client->info.pid : 0),
                            TEXT("command", NULL, client ? client->info.command : NULL),
                            FIELD(COUNT, "messages", NULL, holder->messages)));
    }
    json_close();
}

static void add_queue(struct table *table, const struct snapshot *snapshot,
                      const struct surveyed_queue *queue)
{
    AUTO_FREE char *holders = queue_holders(snapshot, queue);

    if (!json_wanted) {
        table_add(table, queue_record(snapshot, &queue->info, holders));
        return;
    }
    json_open_object(NULL);
    print_members(snapshot, queue);
    json_close();
}

static void add_arenas_and_holders(struct queue_survey *survey, struct snapshot *snapshot)
{
    must(survey_add_holders(survey));
    must(snapshot_add_arenas(snapshot));
    must(snapshot_add_clients(snapshot, (hd_arena){0}));
}

static void print_names(const struct queue_survey *survey, const struct snapshot *snapshot)
{
    for (size_t i = 0; i < snapshot->names.count; i++) {
        if (survey_find(survey, snapshot->names.items[i].handle)) {
            print_escaped(snapshot->names.items[i].name, ESCAPE_NAME);
            print("\n");
        }
    }
}

void run_queues(const struct arguments *arguments)
{
    AUTO_SNAPSHOT snapshot = {0};
    AUTO_SURVEY survey = {0};
    struct table table;

    arguments_exclude(arguments, OPTION_QUIET, OPTION_JSON);
    must(survey_add_all(&survey, &snapshot));
    if (arguments->options[OPTION_QUIET]) {
        print_names(&survey, &snapshot);
        return;
    }
    add_arenas_and_holders(&survey, &snapshot);
    table_open(&table, NULL);
    for (size_t i = 0; i < survey.queues.count; i++)
        add_queue(&table, &snapshot, &survey.queues.items[i]);
    table_close(&table, "no queues");
}

struct message_table {
    struct table table;
    const struct snapshot *snapshot;
};

static int add_message(void *context, const struct hd_message_info *message)
{
    static const char *const states[] = {
        [HD_MESSAGE_LOANED] = "loaned",
        [HD_MESSAGE_RECEIVED] = "received",
        [HD_MESSAGE_SET_ASIDE] = "set aside",
    };
    struct message_table *messages = context;
    AUTO_FREE char *holder =
        message->client ? client_label(messages->snapshot, message->client) : NULL;

    table_add(&messages->table,
              RECORD(FIELD(HANDLE, "handle", "MESSAGE", message->handle),
                     TEXT("state", "STATE",
                          message->state < COUNT_OF(states) ? states[message->state] : NULL,
                          .tone = tone_if(message->state == HD_MESSAGE_SET_ASIDE, TONE_WARNING)),
                     FIELD(ID, "client", NULL, message->client), TEXT(NULL, "HELD BY", holder)));
    return 0;
}

static void print_summary(const struct snapshot *snapshot, const struct hd_queue_info *info)
{
    AUTO_FREE char *handle = format_text(HANDLE_FORMAT, info->queue);

    record_print_fields(RECORD(
        TEXT(NULL, "queue", queue_name(snapshot, info)), TEXT(NULL, "handle", handle),
        TEXT(NULL, "arena", queue_arena_name(snapshot, info)), TEXT(NULL, "kind", kind_of(info)),
        TEXT(NULL, "state", state_of(info)), FIELD(COUNT, NULL, "capacity", info->capacity),
        FIELD(COUNT, NULL, "max deliveries", info->max_deliveries),
        FIELD(COUNT, NULL, "ends", info->ends), FIELD(COUNT, NULL, "depth", info->depth),
        FIELD(COUNT, NULL, "in hands", info->in_hands), FIELD(COUNT, NULL, "sent", info->sent),
        FIELD(COUNT, NULL, "received", info->received),
        FIELD(COUNT, NULL, "repeats", info->repeats),
        FIELD(COUNT, NULL, "set aside", info->set_aside), ));
}

void run_queue_show(const struct arguments *arguments)
{
    AUTO_SNAPSHOT snapshot = {0};
    AUTO_SURVEY survey = {0};
    struct message_table messages = {.snapshot = &snapshot};
    hd_handle handle = resolve_queue(arguments, operand(arguments, 0));

    must(survey_add_one(&survey, &snapshot, handle));
    add_arenas_and_holders(&survey, &snapshot);
    if (json_wanted) {
        json_open_object(NULL);
        print_members(&snapshot, &survey.queues.items[0]);
    } else {
        print_summary(&snapshot, &survey.queues.items[0].info);
    }

    table_open(&messages.table, "messages");
    must(hd_queue_list_messages(connection(), handle, add_message, &messages));
    if (messages.table.rows.count > 0)
        print("\n");
    table_close(&messages.table, NULL);
    if (json_wanted)
        json_close();
}
