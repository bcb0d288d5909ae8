/* A slot: the word that decides whether a handle is live, and what describes its object.
 *
 * The daemon writes the description, then publishes the word; it revokes the word before it touches
 * the description again. All are release stores. So a reader that loads word, description, word,
 * and finds the word unchanged, has the description of that very object. */
#pragma once

#include "shm/handle.h"
#include "shm/shared.h"

/* A word is [generation:32 | state:32]:
 *
 *   state          generation            meaning
 *   ~location      the handle's          live (the top bit is set)
 *   1              the handle's          live and foreign: there are no bytes
 *   location       the freed handle's+1  held: stale, but pins may still cover the bytes
 *   0              the next handle's     free; generation 0 stands for the segment's floor
 *
 * A location is an offset into the arena's data, in units of 16 bytes, or of 4 for values. */
#define WORD_LIVE_BIT 0x80000000U
#define WORD_FOREIGN 1U
#define BLOCK_UNIT_BYTES 16U

static inline uint64_t word_live(uint32_t generation, uint32_t location)
{
    return (uint64_t)generation << 32 | (uint32_t)~location;
}

static inline uint64_t word_free(uint32_t generation)
{
    return (uint64_t)generation << 32;
}

static inline uint32_t word_generation(uint64_t word)
{
    return (uint32_t)(word >> 32);
}

static inline bool word_has_bytes(uint64_t word)
{
    return (word & WORD_LIVE_BIT) != 0;
}

static inline bool word_is_foreign(uint64_t word)
{
    return (uint32_t)word == WORD_FOREIGN;
}

static inline bool word_is_live(uint64_t word)
{
    return word_has_bytes(word) || word_is_foreign(word);
}

static inline bool word_is_free(uint64_t word)
{
    return (uint32_t)word == 0;
}

static inline bool word_is_held(uint64_t word)
{
    return !word_is_live(word) && !word_is_free(word);
}

/* Of a live or a held word. */
static inline uint32_t word_location(uint64_t word)
{
    return word_has_bytes(word) ? ~(uint32_t)word : (uint32_t)word;
}

static inline uint64_t word_revoked(uint64_t word)
{
    uint64_t next = word_free(word_generation(word)) + word_free(1);
    return next | (word_has_bytes(word) ? word_location(word) : 0);
}

static inline bool word_matches(uint64_t word, uint64_t handle)
{
    return word_generation(word) == handle_generation(handle) && word_is_live(word);
}

/* Whether the word is what freeing this handle left behind. */
static inline bool word_holds(uint64_t word, uint64_t handle)
{
    return word_generation(word) - 1 == handle_generation(handle) && word_is_held(word);
}

/* A meta is [holder:16 | flags:6 | alignment shift:4 | size:38]. The holder is the owning client,
 * or the lane of an object in stock. A foreign object has its maker's serial number as its size. */
#define META_SIZE_MASK (((uint64_t)1 << 38) - 1)
#define META_STOCK ((uint64_t)1 << 42)   /* see stock.h */
#define META_TRAILER ((uint64_t)1 << 43) /* the size is the block's; see stock.h */
#define META_CLONED ((uint64_t)1 << 44)
#define META_NAMED ((uint64_t)1 << 45)
#define META_QUEUE ((uint64_t)1 << 46)     /* see queue/layout.h */
#define META_SET_ASIDE ((uint64_t)1 << 47) /* a message that a queue has given up on */

static inline uint64_t meta_make(uint64_t size, uint32_t alignment, uint32_t holder)
{
    return (uint64_t)holder << 48 | (uint64_t)lowest_bit(alignment) << 38 | size;
}

static inline uint64_t meta_size(uint64_t meta)
{
    return meta & META_SIZE_MASK;
}

static inline uint32_t meta_alignment(uint64_t meta)
{
    return 1U << (meta >> 38 & 0xfU);
}

/* The size and the alignment alone. */
static inline uint64_t meta_shape(uint64_t meta)
{
    return meta & (META_STOCK - 1);
}

static inline uint32_t meta_holder(uint64_t meta)
{
    return (uint32_t)(meta >> 48);
}

/* The meta once the object is out of stock and belongs to `owner`, or with 0, to nobody. */
static inline uint64_t meta_with_owner(uint64_t meta, uint32_t owner)
{
    return (meta & ~META_STOCK) << 16 >> 16 | (uint64_t)owner << 48;
}

/* A tag is [detail:16 | type number:16]. The detail is the position of an object in stock, or the
 * client that made a foreign one. */
static inline uint32_t tag_make(uint32_t type, uint32_t detail)
{
    return detail << 16 | type;
}

static inline uint32_t tag_type(uint32_t tag)
{
    return tag & 0xffffU;
}

static inline uint32_t tag_detail(uint32_t tag)
{
    return tag >> 16;
}

struct slot_snapshot {
    uint64_t word, meta;
    uint32_t tag;
};

/* False if the slot changed meanwhile. Acquire: pairs with the daemon's persist_u64(). */
static inline bool slot_read(const uint64_t *word, const uint64_t *meta, const uint32_t *tag,
                             struct slot_snapshot *out)
{
    *out = (struct slot_snapshot){LOAD_ACQUIRE(*word), 0, 0};
    if (!word_is_live(out->word))
        return true;
    out->meta = LOAD_ACQUIRE(*meta);
    out->tag = LOAD_ACQUIRE(*tag);
    return LOAD_ACQUIRE(*word) == out->word;
}
