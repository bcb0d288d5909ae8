/* metrics: Prometheus's text format. A family's samples must stand together, so all is read first.
 */
#include "client/handlectl/commands.h"
#include "client/handlectl/queue_survey.h"

struct family {
    const char *name; /* a counter's ends in _total */
    const char *help;
    size_t offset; /* of its uint64_t, in what it describes */
};

/* A queue's figures, all of one type. */
struct queue_figures {
    uint64_t depth, capacity, in_hands, set_aside, ends, sent, received, repeats;
};

#define STATUS(member) offsetof(struct hd_status_info, member)
#define ARENA(member) offsetof(struct hd_arena_info, member)
#define QUEUE(member) offsetof(struct queue_figures, member)
#define REQUEST(member) offsetof(struct hd_request_metrics, member)

static const struct family status_families[] = {
    {"starts_total", "Starts of a daemon on this instance.", STATUS(starts)},
    {"reserved_bytes", "Shared memory in use.", STATUS(reserved_bytes)},
    {"max_bytes", "The limit on shared memory.", STATUS(max_bytes)},
    {"arenas", "Arenas.", STATUS(arenas)},
    {"damaged_arenas", "Arenas that recovery set aside.", STATUS(damaged_arenas)},
    {"clients", "Connections, other than the one that asks.", STATUS(clients)},
    {"names", "Bound names.", STATUS(names)},
};

static const struct family arena_families[] = {
    {"arena_objects", "Live objects.", ARENA(objects)},
    {"arena_live_bytes", "Live objects, as rounded up.", ARENA(bytes)},
    {"arena_stock_bytes", "Allocated ahead for clients.", ARENA(stock_bytes)},
    {"arena_held_bytes", "Freed, but kept for pins and guards.", ARENA(held_bytes)},
    {"arena_idle_bytes", "Free pages that a trim gives back.", ARENA(idle_bytes)},
    {"arena_resident_bytes", "All data pages.", ARENA(resident_bytes)},
    {"arena_table_bytes", "Shared bookkeeping.", ARENA(table_bytes)},
    {"arena_max_bytes", "The limit on bytes.", ARENA(max_bytes)},
    {"arena_max_objects", "The limit on objects.", ARENA(max_objects)},
    {"arena_allocations_total", "Allocations, stock included.", ARENA(allocations)},
    {"arena_frees_total", "Frees, stock included.", ARENA(frees)},
    {"arena_collections_total", "Runs of the collector.", ARENA(collections)},
};

static const struct family queue_families[] = {
    {"queue_depth", "Messages that wait.", QUEUE(depth)},
    {"queue_capacity", "Places for messages; of an unbounded queue, at first.", QUEUE(capacity)},
    {"queue_in_hands", "Messages that are received and not done.", QUEUE(in_hands)},
    {"queue_set_aside", "Messages that too many receivers died holding.", QUEUE(set_aside)},
    {"queue_ends", "Open ends.", QUEUE(ends)},
    {"queue_sent_total", "Messages sent.", QUEUE(sent)},
    {"queue_received_total", "Messages received, repeats included.", QUEUE(received)},
    {"queue_repeats_total", "Messages that came again after a receiver died.", QUEUE(repeats)},
};

static const struct family request_families[] = {
    {"requests_total", "Requests served.", REQUEST(count)},
    {"request_errors_total", "Requests refused or failed.", REQUEST(errors)},
};

typedef VECTOR(struct hd_request_metrics) request_vector;

static uint64_t *copy_numbers(const uint64_t *numbers, size_t count)
{
    uint64_t *copy = allocated(calloc(count + 1, sizeof(*copy)));

    for (size_t i = 0; i < count; i++)
        copy[i] = numbers[i];
    return copy;
}

static int keep_request(void *context, const struct hd_request_metrics *metrics)
{
    request_vector *requests = context;
    struct hd_request_metrics copy = *metrics;

    copy.request = text_escape(metrics->request, ESCAPE_LABEL);
    copy.bucket_limits_ns = copy_numbers(metrics->bucket_limits_ns, metrics->buckets);
    copy.bucket_counts = copy_numbers(metrics->bucket_counts, metrics->buckets);
    APPEND(requests, copy);
    return 0;
}

static void requests_free(request_vector *requests)
{
    for (size_t i = 0; i < requests->count; i++) {
        free((void *)requests->items[i].request);
        free((void *)requests->items[i].bucket_limits_ns);
        free((void *)requests->items[i].bucket_counts);
    }
    free(requests->items);
}

static uint64_t value_in(const void *subject, const struct family *family)
{
    return *(const uint64_t *)((const char *)subject + family->offset);
}

static void print_header(const char *name, const char *type, const char *help)
{
    print("# HELP handled_%s %s\n# TYPE handled_%s %s\n", name, help, name, type);
}

static void print_family(const struct family *family)
{
    print_header(family->name, strstr(family->name, "_total") ? "counter" : "gauge", family->help);
}

static void print_status(const struct hd_status_info *status)
{
    AUTO_FREE char *version = text_escape(status->version, ESCAPE_LABEL);
    AUTO_FREE char *instance = text_escape(status->instance, ESCAPE_LABEL);
    AUTO_FREE char *io = text_escape(status->io, ESCAPE_LABEL);

    /* Prometheus keeps the label "instance" for the target that it scrapes. */
    print_header("info", "gauge", "The daemon's version, instance and I/O backend.");
    print("handled_info{version=\"%s\",name=\"%s\",io=\"%s\"} 1\n", version, instance, io);
    print_header("uptime_seconds", "gauge", "Time since the daemon started.");
    print("handled_uptime_seconds %.3f\n", (double)status->uptime_ms / 1000);
    print_header("unlinked", "gauge", "1 if files were removed under the daemon.");
    print("handled_unlinked %d\n", status->unlinked);
    for (size_t i = 0; i < COUNT_OF(status_families); i++) {
        const struct family *family = &status_families[i];
        print_family(family);
        print("handled_%s %" PRIu64 "\n", family->name, value_in(status, family));
    }
}

static void print_arenas(const struct snapshot *snapshot, const struct family *family)
{
    if (snapshot->arenas.count > 0)
        print_family(family);
    for (size_t i = 0; i < snapshot->arenas.count; i++) {
        const struct hd_arena_info *info = &snapshot->arenas.items[i];
        print("handled_%s{id=\"%u\",arena=\"", family->name, hd_arena_id(info->arena));
        print_escaped(info->name ? info->name : "", ESCAPE_LABEL);
        print("\"} %" PRIu64 "\n", value_in(info, family));
    }
}

static void print_queues(const struct queue_survey *survey, const struct snapshot *snapshot,
                         const struct family *family)
{
    if (survey->queues.count > 0)
        print_family(family);
    for (size_t i = 0; i < survey->queues.count; i++) {
        const struct hd_queue_info *info = &survey->queues.items[i].info;
        const char *name = queue_name(snapshot, info), *arena = queue_arena_name(snapshot, info);
        struct queue_figures figures = {info->depth,     info->capacity, info->in_hands,
                                        info->set_aside, info->ends,     info->sent,
                                        info->received,  info->repeats};

        print("handled_%s{handle=\"" HANDLE_FORMAT "\",queue=\"", family->name, info->queue);
        print_escaped(name ? name : "", ESCAPE_LABEL);
        print("\",arena=\"");
        print_escaped(arena ? arena : "", ESCAPE_LABEL);
        print("\"} %" PRIu64 "\n", value_in(&figures, family));
    }
}

static void print_latency(const struct hd_request_metrics *kind)
{
    static const char name[] = "handled_request_duration_seconds";
    uint64_t below = 0;

    for (size_t i = 0; i < kind->buckets; i++) {
        below += kind->bucket_counts[i];
        print("%s_bucket{request=\"%s\",le=\"%g\"} %" PRIu64 "\n", name, kind->request,
              (double)kind->bucket_limits_ns[i] / NS_PER_SECOND, below);
    }
    print("%s_bucket{request=\"%s\",le=\"+Inf\"} %" PRIu64 "\n", name, kind->request, kind->count);
    print("%s_sum{request=\"%s\"} %.9f\n", name, kind->request,
          (double)kind->total_ns / NS_PER_SECOND);
    print("%s_count{request=\"%s\"} %" PRIu64 "\n", name, kind->request, kind->count);
}

static void print_requests(const request_vector *requests)
{
    for (size_t f = 0; f < COUNT_OF(request_families); f++) {
        const struct family *family = &request_families[f];
        print_family(family);
        for (size_t i = 0; i < requests->count; i++)
            print("handled_%s{request=\"%s\"} %" PRIu64 "\n", family->name,
                  requests->items[i].request, value_in(&requests->items[i], family));
    }
    print_header("request_duration_seconds", "histogram",
                 "The daemon's own time, without queueing.");
    for (size_t i = 0; i < requests->count; i++)
        print_latency(&requests->items[i]);
}

/* The rest is in status, list and queues. */
static void print_as_json(const request_vector *requests)
{
    json_open_array(NULL);
    for (size_t i = 0; i < requests->count; i++) {
        const struct hd_request_metrics *kind = &requests->items[i];
        json_open_object(NULL);
        json_text("request", kind->request);
        json_number("count", kind->count);
        json_number("errors", kind->errors);
        json_number("total_ns", kind->total_ns);
        json_open_array("buckets");
        for (size_t b = 0; b < kind->buckets; b++)
            record_print(RECORD(FIELD(COUNT, "up_to_ns", NULL, kind->bucket_limits_ns[b]),
                                FIELD(COUNT, "count", NULL, kind->bucket_counts[b])));
        json_close();
        json_close();
    }
    json_close();
}

void run_metrics(const struct arguments *arguments)
{
    AUTO_SNAPSHOT snapshot = {0};
    AUTO_SURVEY survey = {0};
    request_vector requests = {0};

    (void)arguments;
    must(hd_metrics(connection(), keep_request, &requests));
    if (json_wanted) {
        print_as_json(&requests);
    } else {
        must(snapshot_add_status(&snapshot));
        must(snapshot_add_arenas(&snapshot));
        must(survey_add_all(&survey, &snapshot));
        snapshot.status.clients = other_clients(&snapshot.status);
        print_status(&snapshot.status);
        for (size_t i = 0; i < COUNT_OF(arena_families); i++)
            print_arenas(&snapshot, &arena_families[i]);
        for (size_t i = 0; i < COUNT_OF(queue_families); i++)
            print_queues(&survey, &snapshot, &queue_families[i]);
        print_requests(&requests);
    }
    requests_free(&requests);
}
