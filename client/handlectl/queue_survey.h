/* A private copy of what the daemon reports about queues, and the words for it. */
#pragma once

#include "client/handlectl/describe.h"

#include <handled/queue.h>

/* A client that has received messages from a work queue, and is not done with them. */
struct holder {
    uint32_t client;
    uint64_t messages;
};

struct surveyed_queue {
    struct hd_queue_info info;
    VECTOR(struct holder) holders;
};

struct queue_survey {
    VECTOR(struct surveyed_queue) queues; /* by handle */
};

void survey_free(struct queue_survey *survey);
#define AUTO_SURVEY CLEANUP(survey_free) struct queue_survey

/* These two also add the names to the snapshot, if there is a queue to name. */
int survey_add_all(struct queue_survey *survey, struct snapshot *snapshot);
int survey_add_one(struct queue_survey *survey, struct snapshot *snapshot, hd_handle queue);

/* Costs a walk over each queue that has messages in hands. */
int survey_add_holders(struct queue_survey *survey);

/* NULL: not in the survey. */
const struct surveyed_queue *survey_find(const struct queue_survey *survey, hd_handle queue);

/* NULL: it has none. Of several names, the first in byte order. */
const char *queue_name(const struct snapshot *snapshot, const struct hd_queue_info *info);
const char *queue_arena_name(const struct snapshot *snapshot, const struct hd_queue_info *info);

/* Such as "resize[4711], resize[4712] x3", and the caller's to free. NULL: nobody. */
char *queue_holders(const struct snapshot *snapshot, const struct surveyed_queue *queue);

/* What the deaths of receivers have caused, in every table of queues. */
#define QUEUE_TROUBLE_FIELDS(info)                                \
    FIELD(COUNT, "repeats", "REPEATS", (info)->repeats),          \
        FIELD(COUNT, "set_aside", "SET ASIDE", (info)->set_aside, \
              .tone = tone_if((info)->set_aside > 0, TONE_WARNING))
