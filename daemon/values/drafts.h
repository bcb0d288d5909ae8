/* A patch works on drafts: private notes of how containers are to differ. The arena shows none of
 * that until all drafts are committed together, so a patch that fails leaves only garbage.
 *
 * A draft that replaces entries, or adds some within the container's room, is committed in place,
 * and costs the same however large the container is. Any other is first written out as a new value,
 * its stand-in, with which the container then swaps cells. Either way it keeps its handle.
 *
 * The arena's `changer` must be the caller's throughout, so that the containers stay as they are.
 */
#pragma once

#include "daemon/values/cells.h"

#define NO_TOKEN UINT32_MAX

struct drafts {
    struct core *core;
    struct arena *arena;
    struct new_cell *pending; /* the request's space for a value that is being made */
    struct map by_index;
    VECTOR(struct draft *) all;
    u32_vector dropped;  /* tokens that were replaced or removed */
    u64_vector anchored; /* values that nothing else keeps alive yet */
    uint32_t cost;       /* of this slice so far, in the units of SLICE_ITEMS */

    size_t prepared;       /* drafts that are ready for the commit */
    uint64_t stores;       /* the most that those make */
    uint64_t rounds_begun; /* when the first was prepared */
};

/* ---- Reading a value as the drafts have it. Positions count entries. ---- */

static inline enum cell_type type_of(const struct arena *arena, uint32_t token)
{
    return head_type(*token_cell(arena, token));
}

uint32_t draft_length(const struct drafts *drafts, uint32_t container);

/* An object's removed members keep their positions, so this can be more than its length. */
uint32_t draft_positions(const struct drafts *drafts, uint32_t container);

/* NO_TOKEN for a removed member. */
uint32_t draft_value(const struct drafts *drafts, uint32_t container, uint32_t position);
uint32_t draft_key(const struct drafts *drafts, uint32_t object, uint32_t position);

/* The key's position, or MEMBER_ABSENT. */
uint32_t draft_find(const struct drafts *drafts, uint32_t object, struct text key);

/* ---- Changing it. The tokens must stay alive until the drafts end. ---- */

void draft_replace(struct drafts *drafts, uint32_t container, uint32_t position, uint32_t value);
void draft_remove(struct drafts *drafts, uint32_t container, uint32_t position);
int draft_insert(struct drafts *drafts, uint32_t array, uint32_t position, uint32_t value);
int draft_add_member(struct drafts *drafts, uint32_t object, uint32_t key, uint32_t value);

/* Keeps a new value alive until the drafts end. */
void drafts_anchor(struct drafts *drafts, uint32_t token);

/* Forgets the changes so far. */
void drafts_discard(struct drafts *drafts);

/* `drafts->arena` is NULL if it has gone. */
void drafts_end(struct drafts *drafts);

/* ---- For the commit, in drafts_commit.c ---- */

/* The container's entries are the first `kept` of its cell, and then those that were added. */
struct draft {
    uint32_t container;
    uint32_t width; /* tokens in an entry */
    uint32_t kept;
    struct map replaced; /* by position + 1: the values of kept entries that differ */
    u32_vector added;
    struct map added_keys; /* by token: positions */
    uint32_t removed;      /* members */

    uint32_t stand_in; /* 0: none */
    uint32_t written;  /* positions that the stand-in has */
};

/* Makes the stand-ins, and then journals all changes. May return CORE_AGAIN. `pending` ends up with
 * space that the commit needs, for the caller to drop afterwards. */
int drafts_journal(struct drafts *drafts);
