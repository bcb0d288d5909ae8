#pragma once

#include <handled/handled.h>

/* A persistent value arena that ends when it is empty, even if it has never held anything. Of
 * the options, it takes the name, the mode and the group. */
int arena_create_for_document(hd_client *client, const struct hd_arena_options *options,
                              hd_arena *out);
