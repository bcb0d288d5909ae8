#include "client/handlectl/queue_survey.h"

static int keep_queue(void *context, const struct hd_queue_info *info)
{
    struct queue_survey *survey = context;

    APPEND(&survey->queues, (struct surveyed_queue){.info = *info});
    return 0;
}

static int compare_queues(const void *left, const void *right)
{
    const struct surveyed_queue *a = left, *b = right;
    return compare(a->info.queue, b->info.queue);
}

int survey_add_all(struct queue_survey *survey, struct snapshot *snapshot)
{
    int r = hd_queue_list(connection(), (hd_arena){0}, keep_queue, survey);

    if (r == -EOPNOTSUPP) /* a daemon of release 1.0, which has no queues */
        return 0;
    SORT(&survey->queues, compare_queues);
    return r < 0 || survey->queues.count == 0 ? r : snapshot_add_names(snapshot);
}

int survey_add_one(struct queue_survey *survey, struct snapshot *snapshot, hd_handle queue)
{
    int r = hd_queue_inspect(connection(), queue, keep_queue, survey);
    return r < 0 ? r : snapshot_add_names(snapshot);
}

static int count_message(void *context, const struct hd_message_info *message)
{
    struct surveyed_queue *queue = context;
    size_t i = 0;

    if (message->state != HD_MESSAGE_RECEIVED)
        return 0;
    while (i < queue->holders.count && queue->holders.items[i].client != message->client)
        i++;
    if (i == queue->holders.count)
        APPEND(&queue->holders, (struct holder){.client = message->client});
    queue->holders.items[i].messages++;
    return 0;
}

static int compare_holders(const void *left, const void *right)
{
    const struct holder *a = left, *b = right;
    return a->messages != b->messages ? compare(b->messages, a->messages)
                                      : compare(a->client, b->client);
}

int survey_add_holders(struct queue_survey *survey)
{
    for (size_t i = 0; i < survey->queues.count; i++) {
        struct surveyed_queue *queue = &survey->queues.items[i];
        if (queue->info.in_hands == 0)
            continue;

        /* The queue may have been freed, or closed to this user, since it was listed. */
        int r = hd_queue_list_messages(connection(), queue->info.queue, count_message, queue);
        if (r < 0 && r != -ESTALE && r != -EACCES)
            return r;
        SORT(&queue->holders, compare_holders);
    }
    return 0;
}

const struct surveyed_queue *survey_find(const struct queue_survey *survey, hd_handle queue)
{
    struct surveyed_queue key = {.info.queue = queue};

    if (survey->queues.count == 0)
        return NULL;
    return bsearch(&key, survey->queues.items, survey->queues.count, sizeof(key), compare_queues);
}

void survey_free(struct queue_survey *survey)
{
    for (size_t i = 0; i < survey->queues.count; i++)
        free(survey->queues.items[i].holders.items);
    free(survey->queues.items);
    *survey = (struct queue_survey){0};
}

const char *queue_name(const struct snapshot *snapshot, const struct hd_queue_info *info)
{
    struct range names = snapshot_names_of(snapshot, info->queue);
    return names.first < names.end ? snapshot->names.items[names.first].name : NULL;
}

const char *queue_arena_name(const struct snapshot *snapshot, const struct hd_queue_info *info)
{
    const struct hd_arena_info *arena = snapshot_find_arena(snapshot, info->arena);
    return arena ? arena->name : NULL;
}

static char *holder_label(const struct snapshot *snapshot, const struct holder *holder)
{
    AUTO_FREE char *client = client_label(snapshot, holder->client);
    return holder->messages > 1 ? format_text("%s x%" PRIu64, client, holder->messages)
                                : copy_text(client);
}

char *queue_holders(const struct snapshot *snapshot, const struct surveyed_queue *queue)
{
    char *list = NULL;

    for (size_t i = 0; i < smaller(queue->holders.count, LISTED_MAX + 1); i++) {
        AUTO_FREE char *label = holder_label(snapshot, &queue->holders.items[i]);
        extend_list(&list, i, label);
    }
    return list;
}
