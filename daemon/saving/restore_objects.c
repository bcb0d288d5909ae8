/* Restores a byte arena's objects. They are packed afresh, whatever gaps they had between them. */
#include "daemon/bytes/objects.h"
#include "daemon/saving/restorer.h"

static bool back_pages(struct restorer *restorer, uint64_t offset, uint64_t bytes)
{
    uint32_t first = (uint32_t)(offset / PAGE_BYTES);
    uint32_t end = (uint32_t)(round_up(offset + bytes, PAGE_BYTES) / PAGE_BYTES);

    return restorer_check(restorer,
                          arena_reserve_pages(restorer->core, restorer->arena, first, end - first,
                                              &(uint32_t){UINT32_MAX}, false, NULL));
}

void restore_write(struct restorer *restorer, uint64_t offset, const void *from, size_t bytes)
{
    struct core *core = restorer->core;
    struct file *file = &restorer->arena->data_file;

    int r = core->backing->write(core->backing, file, offset, from, bytes);
    if (r < 0)
        restorer_check(restorer, core_explain(core, r, file));
}

/* Returns the offset, or 0 after a failure. */
static uint64_t take_run(struct restorer *restorer, uint64_t bytes)
{
    uint32_t pages = (uint32_t)(round_up(bytes, PAGE_BYTES) / PAGE_BYTES);
    uint32_t first;

    if (heap_take_run(&restorer->arena->contents.heap, pages, &first))
        return (uint64_t)first * PAGE_BYTES;
    restorer_check(restorer, arena_refuse_fragmented(restorer->core, restorer->arena));
    return 0;
}

uint64_t restore_take_pages(struct restorer *restorer, uint64_t bytes)
{
    uint64_t offset = take_run(restorer, bytes);
    return offset != 0 && back_pages(restorer, offset, bytes) ? offset : 0;
}

/* Pages are backed as their bytes come, so a file cannot ask for more than it has. */
void restore_large_payload(struct restorer *restorer, const uint8_t *bytes, size_t count)
{
    if (back_pages(restorer, restorer->data_offset, count))
        restore_write(restorer, restorer->data_offset, bytes, count);
    restorer->data_offset += count;
}

static void flush_slab(struct restorer *restorer, struct slab_draft *slab)
{
    uint64_t offset = (uint64_t)slab->page * PAGE_BYTES;

    if (slab->page != 0 && back_pages(restorer, offset, slab->used_bytes))
        restore_write(restorer, offset, slab->bytes, slab->used_bytes);
    memset(slab->bytes, 0, slab->used_bytes);
    slab->page = slab->used_bytes = 0;
}

void restore_flush_slabs(struct restorer *restorer)
{
    for (size_t i = 0; i < SIZE_CLASSES; i++)
        if (restorer->slabs[i])
            flush_slab(restorer, restorer->slabs[i]);
}

static uint64_t take_small_block(struct restorer *restorer, uint32_t block_bytes)
{
    struct slab_draft **draft = &restorer->slabs[size_class_of(block_bytes)];
    struct slab_draft *slab = *draft ? *draft : (*draft = must_calloc(sizeof(**draft)));

    if (UNLIKELY(slab->page == 0 || slab->used_bytes + block_bytes > CHUNK_BYTES)) {
        flush_slab(restorer, slab);
        if (!heap_take_chunk(&restorer->arena->contents.heap, &slab->page))
            restorer_check(restorer, arena_refuse_fragmented(restorer->core, restorer->arena));
    }
    restorer->destination = slab->bytes + slab->used_bytes;
    slab->used_bytes += block_bytes;
    return (uint64_t)slab->page * PAGE_BYTES + slab->used_bytes - block_bytes;
}

static void restore_block(struct restorer *restorer, const struct saved_slot *slot, uint64_t flags)
{
    uint32_t alignment = max_u32(slot->alignment, BLOCK_UNIT_BYTES);
    uint64_t block_bytes = block_bytes_for(slot->payload_bytes, alignment);
    uint64_t offset;

    if (block_bytes <= SMALL_MAX_BYTES) {
        offset = take_small_block(restorer, (uint32_t)block_bytes);
    } else {
        offset = restorer->data_offset = take_run(restorer, block_bytes);
        restorer->destination = NULL;
    }
    restorer->arena->metas[slot->index] = meta_make(slot->payload_bytes, alignment, 0) | flags;
    restorer->arena->words[slot->index] =
        word_live(slot->generation, (uint32_t)(offset / BLOCK_UNIT_BYTES));
}

static void restore_clone(struct restorer *restorer, const struct saved_slot *slot, uint64_t flags)
{
    struct arena *arena = restorer->arena;
    uint64_t word = arena->words[slot->original];
    uint64_t meta = arena->metas[slot->original];

    restorer_require(restorer, word_is_live(word) && (meta & META_CLONED), "a clone");
    arena->metas[slot->index] = (meta & ~META_NAMED) | flags;
    arena->words[slot->index] = word_live(slot->generation, word_location(word));
}

void restore_object(struct restorer *restorer, const struct saved_slot *slot)
{
    struct arena *arena = restorer->arena;
    uint64_t flags = (slot->flags & SAVED_NAMED ? META_NAMED : 0) |
                     (slot->flags & SAVED_CLONED ? META_CLONED : 0);

    arena->tags[slot->index] = tag_make(slot->type, 0);
    if (slot->kind == SAVED_BLOCK) {
        restore_block(restorer, slot, flags);
    } else if (slot->kind == SAVED_CLONE) {
        restore_clone(restorer, slot, flags);
    } else {
        /* restore_queue() makes it live, once it knows the capacity. */
        arena->metas[slot->index] = META_QUEUE | flags;
        arena->words[slot->index] = word_free(slot->generation);
    }
}
