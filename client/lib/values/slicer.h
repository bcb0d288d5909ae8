/* Cuts a builder's tree into Build messages. */
#pragma once

#include "client/lib/values/builder.h"
#include "proto/handled.pb-c.h"

struct slicer {
    const hd_builder *builder;
    size_t op, number, text; /* how much has been cut off */
    uint32_t sequence;

    /* Once repeats are on. A place's entry is its string's offset * REMEMBERED_LENGTHS + length. */
    uint64_t *remembered;
    uint32_t *ops;
    uint8_t *texts;
};

void slicer_free(struct slicer *slicer);

/* From now on a short string that comes again is only referred to, memory permitting. */
void slicer_allow_repeats(struct slicer *slicer);

/* It lasts until the next call. */
Wire__Build slicer_next(struct slicer *slicer);
