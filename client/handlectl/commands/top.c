#include "client/handlectl/commands/top.h"

#include "client/handlectl/accounts.h"
#include "client/handlectl/commands.h"
#include "client/handlectl/parse.h"

#include <poll.h>
#include <unistd.h>

#define DEFAULT_INTERVAL_MS 1000
#define LEAST_INTERVAL_MS 10
#define DEFAULT_SORT_COLUMN 2U

static void sample_free(struct sample *sample)
{
    snapshot_free(&sample->snapshot);
    survey_free(&sample->survey);
}

int top_sample(struct top *top)
{
    struct sample fresh = {.taken_ms = now_ms()};

    int r = snapshot_add_status(&fresh.snapshot);
    if (r == 0)
        r = snapshot_add_arenas(&fresh.snapshot);
    if (r == 0)
        r = snapshot_add_clients(&fresh.snapshot, (hd_arena){0});
    if (r == 0)
        r = survey_add_all(&fresh.survey, &fresh.snapshot);
    if (r == 0 && (top->page == TOP_QUEUES || json_wanted))
        r = survey_add_holders(&fresh.survey);
    if (r < 0) {
        sample_free(&fresh);
        return r;
    }
    sample_free(&top->before);
    top->before = top->now;
    top->now = fresh;

    /* A new daemon counts from zero. */
    if (top->before.snapshot.status.starts != fresh.snapshot.status.starts ||
        top->before.snapshot.status.instance_id != fresh.snapshot.status.instance_id)
        top->before.taken_ms = 0;
    return 0;
}

static uint64_t rate(const struct top *top, uint64_t now, uint64_t before)
{
    uint64_t elapsed_ms = top->now.taken_ms - top->before.taken_ms;

    if (top->before.taken_ms == 0 || elapsed_ms == 0)
        return 0;
    return (saturating_sub(now, before) * 1000 + elapsed_ms / 2) / elapsed_ms;
}

static struct record arena_row(const struct top *top, const struct hd_arena_info *info)
{
    const struct hd_arena_info *old = snapshot_find_arena(&top->before.snapshot, info->arena);

    return RECORD(
        FIELD(ID, "id", "ID", hd_arena_id(info->arena)),
        TEXT("name", "NAME", info->name,
             .tone = info->damage ? TONE_BAD : tone_if(info->destroyed, TONE_WARNING)),
        FIELD(BYTES, "resident_bytes", "RESIDENT", info->resident_bytes),
        FIELD(COUNT, "objects", "OBJECTS", info->objects),
        FIELD(COUNT, "allocations_per_second", "ALLOC/S",
              rate(top, info->allocations, old ? old->allocations : 0)),
        FIELD(COUNT, "frees_per_second", "FREE/S", rate(top, info->frees, old ? old->frees : 0)),
        FIELD(BYTES, "bytes", "LIVE", info->bytes),
        FIELD(BYTES, "held_bytes", "HELD", info->held_bytes,
              .tone = tone_if(info->held_bytes > 0, TONE_WARNING)),
        FIELD(BYTES, "stock_bytes", "STOCK", info->stock_bytes),
        FIELD(PERCENT, "full_percent", "FULL",
              info->max_bytes ? info->bytes * 100 / info->max_bytes : 0),
        TEXT("user", "USER", info->damage ? NULL : user_name(info->uid)), );
}

static struct record client_row(const struct top *top, const struct client *client)
{
    const struct hd_client_info *info = &client->info;
    const struct client *old = snapshot_find_client(&top->before.snapshot, info->id);
    uint64_t old_requests = old && old->info.pid == info->pid ? old->info.requests : 0;

    return RECORD(
        FIELD(ID, "id", NULL, info->id), FIELD(ID, "pid", "PID", info->pid),
        TEXT("command", "COMMAND", info->command),
        FIELD(COUNT, "requests_per_second", "REQ/S", rate(top, info->requests, old_requests)),
        FIELD(BYTES, "owned_bytes", "OWNED", info->owned_bytes),
        FIELD(BYTES, "arena_bytes", "IN ARENAS", client->arena_bytes), HOLD_FIELDS(client),
        FIELD(BYTES, "stock_bytes", "STOCK", info->stock_bytes),
        TEXT("user", "USER", client_user(client)), );
}

static struct record queue_row(const struct top *top, const struct hd_queue_info *info,
                               const char *holders)
{
    const struct surveyed_queue *old = survey_find(&top->before.survey, info->queue);

    return RECORD(
        FIELD(HANDLE, "handle", "HANDLE", info->queue),
        TEXT("name", "NAME", queue_name(&top->now.snapshot, info)),
        FIELD(COUNT, "depth", "DEPTH", info->depth),
        FIELD(COUNT, "sent_per_second", "SENT/S", rate(top, info->sent, old ? old->info.sent : 0)),
        FIELD(COUNT, "received_per_second", "RECV/S",
              rate(top, info->received, old ? old->info.received : 0)),
        QUEUE_TROUBLE_FIELDS(info), FIELD(COUNT, "in_hands", "IN HANDS", info->in_hands),
        TEXT("held_by", "HELD BY", holders), );
}

static void add_queues(const struct top *top, struct table *table)
{
    for (size_t i = 0; i < top->now.survey.queues.count; i++) {
        const struct surveyed_queue *queue = &top->now.survey.queues.items[i];
        AUTO_FREE char *holders = queue_holders(&top->now.snapshot, queue);
        table_add(table, queue_row(top, &queue->info, holders));
    }
}

const char *top_subject(enum top_page page)
{
    if (page == TOP_QUEUES)
        return "queues";
    return page == TOP_ARENAS ? "arenas" : "clients";
}

void top_turn_page(struct top *top)
{
    top->page = (top->page + 1) % TOP_PAGES;
    if (top->page == TOP_QUEUES && top->now.survey.queues.count == 0)
        top->page = TOP_ARENAS;
}

void top_tabulate(const struct top *top, enum top_page page, struct table *table)
{
    const struct snapshot *snapshot = &top->now.snapshot;

    table_open(table, top_subject(page));
    for (size_t i = 0; page == TOP_ARENAS && i < snapshot->arenas.count; i++)
        table_add(table, arena_row(top, &snapshot->arenas.items[i]));
    for (size_t i = 0; page == TOP_CLIENTS && i < snapshot->clients.count; i++)
        table_add(table, client_row(top, &snapshot->clients.items[i]));
    if (page == TOP_QUEUES)
        add_queues(top, table);
    table_sort(table, top->orders[page].column, top->orders[page].descending);
}

/* The fields that people see, without values. Returns how many. */
static size_t columns_of(enum top_page page, struct record *columns)
{
    struct top none = {0};
    struct record row = page == TOP_ARENAS   ? arena_row(&none, &(struct hd_arena_info){0})
                        : page == TOP_QUEUES ? queue_row(&none, &(struct hd_queue_info){0}, NULL)
                                             : client_row(&none, &(struct client){0});
    size_t count = 0;

    for (const struct field *field = row.fields; field->kind != FIELD_END; field++)
        if (field->title)
            columns->fields[count++] = *field;
    return count;
}

void top_sort_by(struct top *top, size_t column)
{
    struct record columns = {0};
    size_t count = columns_of(top->page, &columns);

    column = (column + count) % count;
    top->orders[top->page] = (struct top_order){column, columns.fields[column].kind > FIELD_ID};
}

static void sort_by_title(struct top *top, const char *title)
{
    struct record columns = {0};
    size_t count = columns_of(top->page, &columns);
    char known[256] = "";

    for (size_t i = 0; i < count; i++) {
        if (strcasecmp(title, columns.fields[i].title) == 0 ||
            strcmp(title, columns.fields[i].key) == 0) {
            top_sort_by(top, i);
            return;
        }
        size_t length = strlen(known);
        snprintf(known + length, sizeof(known) - length, "%s%s", i ? ", " : "",
                 columns.fields[i].title);
    }
    fail_usage("--sort: there is no column \"%s\"; there are %s", title, known);
}

static uint64_t request_rate(const struct top *top)
{
    return rate(top, top->now.snapshot.status.requests, top->before.snapshot.status.requests);
}

char *top_title(const struct top *top)
{
    const struct hd_status_info *status = &top->now.snapshot.status;
    AUTO_FREE char *uptime =
        field_format(&(struct field)FIELD(DURATION, NULL, NULL, status->uptime_ms));
    AUTO_FREE char *title = format_text("handled %s, pid %" PRIu64 ", up %s, instance %s",
                                        status->version, status->pid, uptime, status->instance);
    return text_escape(title, ESCAPE_NAME);
}

char *top_totals(const struct top *top)
{
    const struct hd_status_info *status = &top->now.snapshot.status;

    return format_text("memory %s of %s, requests %" PRIu64 "/s, arenas %" PRIu64
                       ", clients %" PRIu64 ", names %" PRIu64,
                       SIZE_TEXT(status->reserved_bytes), SIZE_TEXT(status->max_bytes),
                       request_rate(top), status->arenas, other_clients(status), status->names);
}

static void print_sample(const struct top *top)
{
    AUTO_FREE char *title = top_title(top);
    AUTO_FREE char *totals = top_totals(top);
    AUTO_FREE char *if_empty =
        format_text("no %s%s", top->page == TOP_CLIENTS ? "other " : "", top_subject(top->page));
    struct table table;

    print("%s\n%s\n\n", title, totals);
    top_tabulate(top, top->page, &table);
    table_close(&table, if_empty);
}

static void print_sample_as_json(const struct top *top)
{
    struct table table;

    json_open_object(NULL);
    json_number("uptime_ms", top->now.snapshot.status.uptime_ms);
    json_number("reserved_bytes", top->now.snapshot.status.reserved_bytes);
    json_number("requests_per_second", request_rate(top));
    for (enum top_page page = 0; page < TOP_PAGES; page++) {
        top_tabulate(top, page, &table);
        table_close(&table, NULL);
    }
    json_close();
}

static void print_samples(struct top *top, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++) {
        (void)poll(NULL, 0, top->interval_ms);
        must(top_sample(top));
        if (i > 0 && !json_wanted)
            print("\n");
        (json_wanted ? print_sample_as_json : print_sample)(top);
        print_flush();
    }
}

void run_top(const struct arguments *arguments)
{
    uint64_t count = option_count(arguments, OPTION_COUNT, 1);
    struct top top = {
        .interval_ms = option_milliseconds(arguments, OPTION_INTERVAL, DEFAULT_INTERVAL_MS),
        .page = arguments->options[OPTION_CLIENTS]  ? TOP_CLIENTS
                : arguments->options[OPTION_QUEUES] ? TOP_QUEUES
                                                    : TOP_ARENAS,
        .orders = {{DEFAULT_SORT_COLUMN, true},
                   {DEFAULT_SORT_COLUMN, true},
                   {DEFAULT_SORT_COLUMN, true}},
    };

    arguments_exclude(arguments, OPTION_CLIENTS, OPTION_QUEUES);
    if (top.interval_ms < LEAST_INTERVAL_MS)
        fail_usage("--interval must be at least %d ms", LEAST_INTERVAL_MS);
    if (arguments->options[OPTION_SORT])
        sort_by_title(&top, arguments->options[OPTION_SORT]);

    must(top_sample(&top));
    if (printing_to_terminal() && isatty(STDIN_FILENO) && !json_wanted &&
        !arguments->options[OPTION_COUNT])
        top_run_screen(&top);
    else
        print_samples(&top, count);
    sample_free(&top.now);
    sample_free(&top.before);
}
