/* The life of an object in a byte arena after it is made: clones, owners, and its end.
 *
 * A free revokes the word at once, which leaves the slot held. The block and the slot are released
 * later, when a scan has found no pin on them; see reclaim.h. */
#pragma once

#include "daemon/bytes/bytes.h"
#include "shm/queue/layout.h"
#include "shm/size_class.h"

#include <string.h>

#define CLONE_LIVE ((uint64_t)1 << 32)

/* Whether the arena has a type of this number, and it is the one that every queue has. */
static inline bool is_queue_type(const struct table *table, uint32_t type)
{
    return type != 0 && type <= table->type_count &&
           strncmp(table->types[type - 1].name, QUEUE_TYPE_TAG, sizeof(QUEUE_TYPE_TAG)) == 0;
}

static inline uint64_t meta_block_bytes(uint64_t meta)
{
    return block_bytes_for(meta_size(meta), meta_alignment(meta));
}

/* In these the new handle becomes the request's result. */
int object_clone(struct core *core, struct session *session, struct arena *arena, uint64_t handle);
int foreign_create(struct core *core, struct session *session, struct arena *arena,
                   uint64_t serial);

bool foreign_exists(const struct session *session, uint64_t serial);

int object_adopt(struct core *core, struct session *session, struct arena *arena, uint64_t handle);
int object_disown(struct core *core, struct session *session, struct arena *arena, uint64_t handle);

/* Journals a new owner, or none, and further meta flags for a live object. */
void object_set_owner(struct core *core, struct arena *arena, uint32_t index, struct session *owner,
                      uint64_t flags);

/* Counts a live object with the sessions that it ends with. */
void object_tie(struct core *core, struct arena *arena, uint32_t index);

void object_revoke(struct core *core, struct arena *arena, uint32_t index, uint64_t handle);
void object_release(struct core *core, struct arena *arena, uint32_t index);

/* Notes that these objects, of so many bytes together, have gone from live to held. */
void objects_count_revoked(struct core *core, struct arena *arena, const uint64_t *handles,
                           size_t count, uint64_t bytes);
