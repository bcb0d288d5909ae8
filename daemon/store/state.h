/* The state file: what a restart needs that belongs to no arena. No client gets it. Like a table,
 * it is sparse, and each array is backed up to its count. */
#pragma once

#include "shm/handle.h"
#include "shm/limits.h"
#include "shm/shared.h"

#define STATE_MAGIC 0x31617473646e6168U /* "handsta1" */

/* "handsta0" and "handstar": the first start, or the restore, is not complete. */
#define STATE_MAGIC_UNBORN 0x30617473646e6168U
#define STATE_MAGIC_RESTORING 0x72617473646e6168U

/* The version of all that a daemon stores. LAYOUT_VERSION is that of the part which clients read.
 * In version 1, value arenas had files of full length, and mark bits in their tables. */
#define STATE_VERSION 2U

#define JOURNAL_MAX_ENTRIES (BATCH_MAX_HANDLES + 256U)

struct journal_entry {
    uint64_t target; /* [narrow:1 | file kind:7 | file number:16 | list:1 | offset:39] */
    uint64_t value;
};

enum session_state {
    SESSION_UNUSED,
    SESSION_OPEN,
    SESSION_ENDING,
};

/* What the client has asked for in its first Hello. */
enum session_feature {
    FEATURE_EXTENDED_HOLDS = 0x1,
    FEATURE_SHARES_ENDS = 0x2,
};

struct session_record {
    uint32_t state;
    uint32_t uid;
    uint32_t pid;
    uint32_t features;
    uint64_t secret;
    uint64_t receipt;     /* [request id:48 | result count:16] of the last "once" request */
    uint64_t result;      /* if there is one; more than one are in the receipts area */
    uint64_t fresh_value; /* kept alive until its maker has had the chance to root it */
    char command[16];
};
_Static_assert(sizeof(struct session_record) == 64, "the layout is fixed");

struct name_record {
    uint64_t handle; /* 0: not in use */
    uint32_t uid;    /* whose quota it counts against */
    uint32_t length;
    char text[NAME_MAX_BYTES + 1];
};
_Static_assert(sizeof(struct name_record) == 272, "the layout is fixed");

struct state {
    uint64_t magic;
    uint32_t layout_version; /* STATE_VERSION */
    uint32_t membarrier;     /* clients count on the daemon's */
    uint64_t instance_id;
    uint64_t starts;
    uint32_t last_id;      /* the segment id that was taken last */
    uint32_t unsettled_id; /* an arena whose files are being made or removed */
    uint32_t session_count;
    uint32_t name_count;
    uint32_t journal_count; /* not 0: these entries are committed, and perhaps not applied */
    uint8_t spare[4044];

    struct journal_entry journal[JOURNAL_MAX_ENTRIES];
    struct session_record sessions[SESSION_IDS];
    struct name_record names[INSTANCE_MAX_NAMES];
    /* The receipts and the bitmaps of doomed slots follow. They are not mapped. */
};
_Static_assert(offsetof(struct state, journal) == PAGE_BYTES, "the layout is fixed");
_Static_assert(offsetof(struct state, sessions) == 72 * KIB, "the layout is fixed");

#define RECEIPT_BYTES ((uint64_t)BATCH_MAX_HANDLES * 8)

static inline uint64_t receipt_offset(uint32_t session_id)
{
    return sizeof(struct state) + session_id * RECEIPT_BYTES;
}

/* Each segment of a value arena has a bit for each slot; see daemon/values/doomed.c. The bitmaps
 * lie so far apart that no two share a system page. */
#define DOOMED_STRIDE_BYTES (64 * KIB)

static inline uint64_t doomed_offset(uint32_t segment_id)
{
    return round_up(receipt_offset(SESSION_IDS), DOOMED_STRIDE_BYTES) +
           segment_id * DOOMED_STRIDE_BYTES;
}

/* The file grows as bitmaps are reserved. */
#define STATE_FILE_MIN_BYTES receipt_offset(SESSION_IDS)
#define STATE_FILE_MAX_BYTES doomed_offset(SEGMENT_IDS)
