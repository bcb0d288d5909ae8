/* Freeing and releasing in batches, which is most of what a busy daemon does. Plain objects of one
 * segment go through loops that count in registers; the rest go one by one through objects.c, as
 * do all in an arena that has observers. */
#include "daemon/bytes/frees.h"

#include "daemon/arenas/slots.h"
#include "daemon/arenas/trim.h"
#include "daemon/bytes/objects.h"
#include "daemon/lifetimes/destroy.h"
#include "daemon/store/blocks.h"

#include <errno.h>

#define PREFETCH_DISTANCE 64U

static inline bool is_plain(uint64_t meta)
{
    return !(meta & (META_CLONED | META_NAMED | META_QUEUE)) &&
           ((meta & META_STOCK) || meta_holder(meta) == 0);
}

/* Revokes from the start of the list for as long as it can, and returns how many. */
static size_t revoke_plain(struct core *core, struct arena *arena, const uint64_t *handles,
                           size_t count)
{
    struct segment *segment = &core->arenas->segments[handle_id(handles[0])];
    uint32_t first = handle_id(handles[0]) * SEGMENT_SLOTS;
    uint32_t slots = min_u32(arena->slot_count - segment->first_index, SEGMENT_SLOTS);
    uint64_t *words = arena->words + segment->first_index;
    const uint64_t *metas = arena->metas + segment->first_index;
    uint64_t newest = 0;
    uint64_t bytes = 0;
    uint64_t shape = 0; /* of the last object; most are like their neighbours */
    uint64_t block_bytes = meta_block_bytes(shape);
    size_t done = 0;

    for (; done < count; done++) {
        uint64_t handle = handles[done];
        uint32_t slot = (uint32_t)handle - first;
        if (slot >= slots)
            break;
        uint64_t word = words[slot];
        uint64_t meta = metas[slot];
        if (word_generation(word) != handle_generation(handle) || !word_has_bytes(word) ||
            !is_plain(meta))
            break;
        /* Clients have read the line, and taking it from them is the slow part of a free. */
        if (done + PREFETCH_DISTANCE < count)
            prefetch_for_writing(&words[handle_slot(handles[done + PREFETCH_DISTANCE])]);
        persist_u64(&words[slot], word_revoked(word));
        newest = max_u64(newest, handle);
        if (meta_shape(meta) != shape) {
            shape = meta_shape(meta);
            block_bytes = meta_block_bytes(shape);
        }
        bytes += block_bytes;
    }
    if (done > 0) {
        segment->top_generation = max_u32(segment->top_generation, handle_generation(newest) + 1);
        objects_count_revoked(core, arena, handles, done, bytes);
    }
    return done;
}

/* The result of a free in an arena where the session may not free: 0 if the handle is stale anyway,
 * or else the reason. */
static int refuse_free(struct core *core, const struct session *session, uint64_t handle)
{
    struct arena *arena;
    uint32_t index;

    int r = arena_find(core, &session->caller, handle, RIGHT_READ, &arena);
    if (r < 0)
        return r == -ESTALE ? 0 : r;
    if (!slot_is_live(core, arena, handle, &index))
        return 0;
    if (!arena_holds_bytes(arena))
        return REFUSE(core, EINVAL,
                      "handle " HANDLE_FORMAT " is a value, which goes when nothing reaches it; "
                      "release or unbind it",
                      handle);
    return arena_check_right(core, arena, &session->caller, RIGHT_WRITE);
}

int objects_free(struct core *core, struct session *session, const uint64_t *handles, size_t count)
{
    struct arena *allowed = NULL;
    int result = 0;

    for (size_t i = 0, done; i < count; i += max_u64(done, 1)) {
        uint64_t handle = handles[i];
        struct arena *arena = core->arenas->segments[handle_id(handle)].arena;
        uint32_t index;

        done = 0;
        if (!arena)
            continue;
        if (arena != allowed &&
            (!arena_holds_bytes(arena) || !arena_allows(arena, &session->caller, RIGHT_WRITE))) {
            result = result < 0 ? result : refuse_free(core, session, handle);
            continue;
        }
        allowed = arena;
        if (!slot_is_live(core, arena, handle, &index))
            continue;
        if (arena->life->watch_count > 0 || arena->observers ||
            (done = revoke_plain(core, arena, handles + i, count - i)) == 0)
            object_revoke(core, arena, index, handle);
    }
    return result;
}

/* Releases small objects that were never cloned, for as long as their slots share a word of the
 * free set and their blocks one of a slab's bitmap. Returns how many. */
static size_t release_neighbours(struct core *core, struct arena *arena, uint32_t first_index,
                                 const uint64_t *handles, size_t count)
{
    struct contents *contents = &arena->contents;
    uint64_t *words = arena->words + first_index;
    const uint64_t *metas = arena->metas + first_index;
    uint32_t location = word_location(words[handle_slot(handles[0])]);
    struct slab *slab = contents->heap.chunks[location / CHUNK_UNITS].slab;
    if (!slab || arena->observers)
        return 0;

    uint32_t reciprocal = slab->reciprocal;
    uint32_t block_word = slab_block(slab, location) / 64;
    uint32_t start = slab->location + block_word * 64 * slab->block_units;
    uint32_t span = min_u32(64 * slab->block_units, slab->location + CHUNK_UNITS - start);
    uint64_t slots = 0;
    uint64_t blocks = 0;
    uint32_t done = 0;

    for (; done < count && (uint32_t)(handles[done] ^ handles[0]) < 64; done++) {
        uint32_t slot = handle_slot(handles[done]);
        uint64_t word = words[slot];
        uint32_t offset = (uint32_t)word - start;
        if (offset >= span || (metas[slot] & META_CLONED) ||
            word_generation(word) == GENERATION_RETIRED)
            break;
        persist_u64(&words[slot], word_free(word_generation(word)));
        slots |= bit_mask(slot);
        blocks |= bit_mask(offset * reciprocal >> 16);
    }
    if (done == 0)
        return 0;
    contents->tally.held_bytes -= (uint64_t)done * slab->block_units * BLOCK_UNIT_BYTES;
    bitset_add_word(&contents->free_slots, (first_index + handle_slot(handles[0])) / 64, slots,
                    done);
    slab_give(&contents->heap, slab, block_word, blocks, done);
    trim_later(core, arena);
    if ((contents->tally.held_objects -= done) == 0)
        arena_unheld(core, arena);
    return done;
}

size_t objects_release(struct core *core, const uint64_t *handles, size_t count)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;
    const struct sparse_set *pinned = &reclaim->pinned;
    bool has_pins = !sparse_set_is_empty(pinned);

    for (size_t i = 0, done; i < count; i += max_u64(done, 1)) {
        uint64_t handle = handles[i];
        const struct segment *segment = &core->arenas->segments[handle_id(handle)];
        bool has_neighbour = !has_pins && i + 1 < count && (uint32_t)(handles[i + 1] ^ handle) < 64;

        if (UNLIKELY(!arena_holds_bytes(segment->arena)))
            return i;
        done = has_neighbour ? release_neighbours(core, segment->arena, segment->first_index,
                                                  handles + i, count - i)
                             : 0;
        if (done > 0)
            continue;

        uint32_t index = segment->first_index + handle_slot(handle);
        if ((has_pins && sparse_set_has(pinned, (uint32_t)handle)) ||
            (segment->arena->metas[index] & META_QUEUE))
            reclaim_keep(reclaim, handle);
        else
            object_release(core, segment->arena, index);
    }
    return count;
}
