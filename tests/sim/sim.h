/* One run of the simulator: a few clients act at random on the real core, which crashes, and a
 * naive model says what they must see. A run that finds a fault prints its seed and aborts. */
#pragma once

#include "proto/frame.h"

/* The conditions of a run. Its seed modulo PROFILES picks them. */
struct profile {
    const char *name;
    uint32_t steps;
    uint32_t crash_odds;   /* one call into the daemon in so many is set to crash */
    uint32_t failure_odds; /* of the backing */
    uint32_t value_arenas; /* of every four */
    bool tight_limits;
    bool crowded; /* so many objects that an arena needs a second segment */
    uint32_t first_generation, usable_ids;
    bool has_queues;
    bool recycles; /* clients soon destroy their arenas, and ask for the files again */
};

#define CALM_QUEUES_PROFILE 10U
#define PROFILES 16U
extern const struct profile profiles[PROFILES];

/* What the runs so far have come across, so that a test can tell that they were not idle. */
enum sighting {
    SAW_REPLY,
    SAW_SLICED_REQUEST,
    SAW_REFUSAL,
    SAW_CRASH,
    SAW_CRASH_IN_RECOVERY,
    SAW_CRASH_IN_SWEEP,
    SAW_MIGRATED_SWEEP,
    SAW_CRASH_IN_MOVE,
    SAW_REPEATED_REPLY,
    SAW_PIN_OUTLIVE_FREE,
    SAW_GUARD_OUTLIVE_CELL,
    SAW_CYCLE_COLLECTED,
    SAW_ARENA_RUN_OUT,
    SAW_ARENA_RECYCLED,
    SAW_SECOND_SEGMENT,
    SAW_RETIRED_SLOT,
    SAW_IDS_RUN_OUT,
    SAW_MESSAGE_SENT,
    SAW_MESSAGE_SENT_ON,
    SAW_MESSAGE_REPEATED,
    SAW_MESSAGE_SET_ASIDE,
    SAW_MESSAGE_OVERWRITTEN,
    SAW_SENDER_PASSED,
    SAW_DEATH_IN_ERRAND,
    SAW_CRASH_IN_RESCUE,
    SAW_CRASH_IN_QUEUE_SWEEP,
    SAW_CHANGE_IN_AUDIT,
    SAW_SLOT_UNDONE,
    SIGHTINGS,
};

extern uint64_t sightings[SIGHTINGS];

struct sim_options {
    bool trace;
    void (*on_request)(uint32_t client, const Wire__Request *request);
};

/* Returns a digest of all the replies. */
uint64_t sim_run(uint64_t seed, const struct sim_options *options);
