/* Making values, and the references between them. */
#pragma once

#include "daemon/values/cells.h"

int value_find(struct core *core, const struct arena *arena, uint64_t handle, uint32_t *index);

/* An anchor is a reference from outside the arena that the daemon itself keeps. */
void value_anchor(struct core *core, struct arena *arena, uint64_t handle);
void value_unanchor(struct core *core, struct arena *arena, uint64_t handle);

/* For an anchored value that a new tree has linked, so that there is nothing to collect. */
void value_unanchor_linked(struct arena *arena, uint32_t index);

/* With the request's commit, an ARENA_UNTIL_EMPTY arena starts to count as having held a value. */
void values_journal_use(struct core *core, struct arena *arena);

/* Makes the handle stale, and leaves the cell for guards to read. */
void value_revoke(struct core *core, struct arena *arena, uint32_t index);

/* Gives a written cell a slot, after slots_ensure(). It must be linked or anchored before the call
 * returns. */
uint32_t value_publish(struct core *core, struct arena *arena, uint32_t location);

/* Finds or makes a number, or a text of up to TEXT_PIECE_BYTES. The caller must link or anchor it
 * before the request's slice ends. */
int value_intern(struct core *core, struct arena *arena, enum cell_type type, struct text content,
                 struct new_cell *pending, uint32_t *token);

/* The same, given the content's intern_hash(). */
int value_intern_hashed(struct core *core, struct arena *arena, enum cell_type type,
                        struct text content, uint32_t hash, struct new_cell *pending,
                        uint32_t *token);
int value_token(struct core *core, struct arena *arena, uint64_t handle, uint32_t *token);
int value_check_text(struct core *core, struct text text, const char *what);
int key_check(struct core *core, struct text key);
int container_check_length(struct core *core, uint32_t length);

/* A container or a placeholder with this head, and room for so many entries, all zero. Link or
 * anchor it, as with value_intern(). */
int container_make(struct core *core, struct arena *arena, uint32_t head, uint32_t capacity,
                   struct new_cell *pending, uint32_t *token);

/* Adds an entry to a container that has room, and that no client can see yet. An array takes no
 * key; an object's must be new to it. */
void container_push(struct core *core, struct arena *arena, uint32_t container, uint32_t key,
                    uint32_t value);

void value_shade(struct values *values, uint32_t token);

/* Has a container visited once more, even if it is marked. */
void value_shade_again(struct values *values, uint32_t token);
void value_link(struct values *values, uint32_t token);
void value_unlink(struct core *core, struct arena *arena, uint32_t token);
void value_nominate(struct values *values, uint32_t index);

struct member_place {
    uint32_t position; /* MEMBER_ABSENT, or where the key is */
    uint32_t *entry;   /* its index entry, or where that goes; NULL without an index */
    uint64_t hash;
};

/* The key's position in the object at this slot, or MEMBER_ABSENT. */
uint32_t member_find(const struct arena *arena, uint32_t index, struct text key);
uint64_t member_hash(const struct arena *arena, uint32_t key_token);
struct member_place member_locate(const struct arena *arena, uint32_t *object, uint32_t length,
                                  uint32_t key_token);
