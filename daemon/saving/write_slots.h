/* The slots of each kind of arena. Both decide what is left out, and return 0 or a negative errno.
 */
#pragma once

#include "daemon/saving/moment.h"
#include "proto/saved/parts.h"

int write_objects(struct part_writer *out, struct moment *moment, struct arena_copy *copy);
int write_values(struct part_writer *out, struct moment *moment, struct arena_copy *copy);

/* Starts a slot's record. What is left out is written as if it had been freed. */
static inline void put_slot(struct part_writer *out, const struct moment *moment,
                            const struct arena_copy *copy, uint32_t index, uint32_t kind_and_flags)
{
    uint64_t word = copy->slots.words[index];
    uint32_t generation =
        word_generation(word) + (kind_and_flags == SAVED_FREE && word_is_live(word));
    uint32_t floor = moment->floors[copy->segments[index / SEGMENT_SLOTS]];

    put_number(out, kind_and_flags);
    put_number(out, generation == 0 ? 0 : generation - floor);
}
