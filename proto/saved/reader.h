/* Reads a saved file from start to end, and shows each record to a visitor.
 *
 * Every number that a visitor sees is within its limits, and every slot that a record refers to
 * exists. Whether that slot holds the right thing is left to the restore, which has them all. The
 * reader's own memory is fixed, but for four bytes for each queue that it has read. */
#pragma once

#include "proto/saved/parts.h"

struct saved_summary {
    char release[SAVED_TEXT_MAX_BYTES + 1];
    uint64_t instance_id;
    uint64_t saved_at_ms; /* since 1970 */
    uint32_t arena_count;
    const uint32_t *floors; /* for each segment id: its lowest generation that can be live */
};

struct saved_arena {
    char name[SAVED_TEXT_MAX_BYTES + 1]; /* empty: unnamed */
    uint32_t flags;                      /* enum saved_arena_flag */
    uint32_t uid, gid, mode;
    uint64_t max_bytes, max_objects;
    uint32_t slot_count, segment_count, type_count;
    const uint16_t *segments; /* the first is the arena's id */
};

struct saved_slot {
    uint32_t index;
    enum saved_kind kind;
    uint32_t flags;      /* enum saved_slot_flag */
    uint32_t generation; /* of a free slot: its next handle's, or 0 if it was never used */
    uint32_t type, alignment;
    uint32_t original;      /* of a clone: the earlier slot that has its bytes */
    uint32_t length;        /* of a text, a container or an integer's digits */
    uint64_t payload_bytes; /* that follow the record */
};

struct saved_queue {
    uint32_t index; /* of its slot */
    uint32_t flags; /* enum saved_queue_flag */
    uint32_t capacity, max_deliveries;
    uint64_t sent, received, repeats;
    uint32_t message_count, set_aside_count;
};

struct saved_message {
    uint32_t index;
    bool is_set_aside; /* then it has neither of the next two */
    uint64_t size;
    uint32_t deaths;
};

struct saved_name {
    char text[SAVED_TEXT_MAX_BYTES + 1];
    uint32_t index;
    uint32_t uid;
};

/* They are called in this order, and any may be NULL. To fail, they call parts_refuse(). */
struct saved_visitor {
    void (*summary)(void *context, const struct saved_summary *summary);
    void (*arena)(void *context, const struct saved_arena *arena);
    void (*type)(void *context, const char *name);
    void (*slot)(void *context, const struct saved_slot *slot);
    void (*payload)(void *context, const uint8_t *bytes, size_t count); /* in pieces */
    void (*end_slots)(void *context);
    void (*queue)(void *context, const struct saved_queue *queue);
    void (*message)(void *context, const struct saved_message *message);
    void (*name)(void *context, const struct saved_name *name);
    void (*end_arena)(void *context);
};

/* Returns the error of `parts`, where it is in words too. */
int saved_read(struct part_reader *parts, const struct saved_visitor *visitor, void *context);
