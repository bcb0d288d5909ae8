/* save, and the two commands that read a saved file without a daemon. */
#include "client/handlectl/accounts.h"
#include "client/handlectl/commands.h"
#include "client/handlectl/input.h"
#include "client/handlectl/output/table.h"
#include "proto/saved/reader.h"
#include "proto/saved/replace.h"

#include <handled/save.h>
#include <time.h>
#include <unistd.h>

static int note_progress(void *last, const struct hd_save_info *info)
{
    *(struct hd_save_info *)last = *info;
    progress_show("saving", info->bytes, info->total_bytes);
    return 0;
}

static void save_to_path(const char *path, struct hd_save_info *info)
{
    hd_client *client = connection();
    struct replacement file;

    int r = replacement_begin(&file, path);
    if (r == 0 && (r = hd_save(client, file.fd, note_progress, info)) < 0) {
        replacement_abandon(&file);
        progress_end();
        fail("%s was left as it was: %s", path, hd_last_error());
    }
    if (r == 0)
        r = replacement_commit(&file);
    progress_end();
    if (r < 0)
        fail("cannot write %s: %s", path, strerror(-r));
}

void run_save(const struct arguments *arguments)
{
    const char *path = operand(arguments, 0);
    struct hd_save_info info = {0};

    if (strcmp(path, "-") != 0) {
        save_to_path(path, &info);
        record_print(RECORD(FIELD(BYTES, "bytes", NULL, info.bytes),
                            FIELD(COUNT, "arenas", NULL, info.arenas),
                            FIELD(COUNT, "damaged_arenas", NULL, info.damaged_arenas)));
    } else if (printing_to_terminal()) {
        fail_usage("a saved file is not for a terminal; name a file, or use a pipe");
    } else {
        int r = hd_save(connection(), STDOUT_FILENO, note_progress, &info);
        progress_end();
        must(r);
    }
    if (info.damaged_arenas > 0)
        warn_user("%" PRIu64 " damaged arenas were left out; `handlectl list` shows them",
                  info.damaged_arenas);
}

struct arena_summary {
    struct saved_arena saved;
    uint32_t id;
    uint64_t objects, bytes, queues, messages, names;
};

struct survey {
    struct saved_summary summary;
    VECTOR(struct arena_summary) arenas;
    uint32_t format;
    uint64_t file_bytes;
};

static struct arena_summary *last_arena(void *context)
{
    struct survey *survey = context;
    return &survey->arenas.items[survey->arenas.count - 1];
}

static void note_summary(void *survey, const struct saved_summary *summary)
{
    ((struct survey *)survey)->summary = *summary;
}

static void note_arena(void *context, const struct saved_arena *arena)
{
    struct survey *survey = context;
    APPEND(&survey->arenas, (struct arena_summary){.saved = *arena, .id = arena->segments[0]});
}

static void note_slot(void *survey, const struct saved_slot *slot)
{
    last_arena(survey)->objects += slot->kind != SAVED_FREE;
    last_arena(survey)->bytes += slot->payload_bytes;
}

static void note_queue(void *survey, const struct saved_queue *queue)
{
    last_arena(survey)->queues++;
    last_arena(survey)->messages += queue->message_count + queue->set_aside_count;
}

static void note_name(void *survey, const struct saved_name *name)
{
    (void)name;
    last_arena(survey)->names++;
}

static void show_reading(uint64_t read_bytes, uint64_t total_bytes)
{
    progress_show("reading", read_bytes, total_bytes);
}

/* Reads and checks the whole file. */
static struct survey survey_file(const char *path)
{
    static const struct saved_visitor visitor = {.summary = note_summary,
                                                 .arena = note_arena,
                                                 .slot = note_slot,
                                                 .queue = note_queue,
                                                 .name = note_name};
    static struct part_reader parts;
    struct input input = input_open(path);
    struct survey survey = {0};

    parts.fd = input.fd;
    parts.progress = show_reading;
    int r = saved_read(&parts, &visitor, &survey);
    progress_end();
    if (r < 0)
        fail("%s: %s", input.name, parts.fault);
    survey.format = parts.format;
    survey.file_bytes = parts.read_bytes;
    return survey;
}

void run_verify(const struct arguments *arguments)
{
    struct survey survey = survey_file(operand(arguments, 0));
    time_t seconds = (time_t)(survey.summary.saved_at_ms / 1000);
    struct arena_summary total = {0};
    struct tm calendar;
    char saved_at[48] = "";

    for (size_t i = 0; i < survey.arenas.count; i++) {
        total.objects += survey.arenas.items[i].objects;
        total.names += survey.arenas.items[i].names;
    }
    if (gmtime_r(&seconds, &calendar))
        strftime(saved_at, sizeof(saved_at), "%Y-%m-%dT%H:%M:%SZ", &calendar);
    record_print(RECORD(FIELD(COUNT, "format", "format", survey.format),
                        TEXT("release", "saved by", survey.summary.release),
                        TEXT("saved_at", "saved at", saved_at),
                        FIELD(HANDLE, "instance_id", "instance id", survey.summary.instance_id),
                        FIELD(COUNT, "arenas", "arenas", survey.arenas.count),
                        FIELD(COUNT, "objects", "objects", total.objects),
                        FIELD(COUNT, "names", "names", total.names),
                        FIELD(BYTES, "bytes", "size", survey.file_bytes)));
    free(survey.arenas.items);
}

void run_contents(const struct arguments *arguments)
{
    struct survey survey = survey_file(operand(arguments, 0));
    struct table table;

    table_open(&table, NULL);
    for (size_t i = 0; i < survey.arenas.count; i++) {
        const struct arena_summary *arena = &survey.arenas.items[i];
        const struct saved_arena *saved = &arena->saved;
        table_add(&table,
                  RECORD(FIELD(ID, "id", "ID", arena->id),
                         TEXT("name", "NAME", saved->name[0] ? saved->name : NULL),
                         TEXT("kind", "KIND", saved->flags & SAVED_VALUES ? "values" : "bytes"),
                         FIELD(COUNT, "uid", NULL, saved->uid),
                         FIELD(COUNT, "gid", NULL, saved->gid),
                         TEXT(NULL, "USER", user_name(saved->uid)),
                         FIELD(MODE, "mode", "MODE", saved->mode),
                         FIELD(COUNT, "objects", "OBJECTS", arena->objects),
                         FIELD(BYTES, "bytes", "BYTES", arena->bytes),
                         FIELD(COUNT, "names", "NAMES", arena->names),
                         FIELD(COUNT, "queues", "QUEUES", arena->queues),
                         FIELD(COUNT, "messages", "MESSAGES", arena->messages),
                         FIELD(BYTES, "max_bytes", NULL, saved->max_bytes),
                         FIELD(COUNT, "max_objects", NULL, saved->max_objects)));
    }
    table_close(&table, "no arenas");
    free(survey.arenas.items);
}
