#pragma once

#include <handled/handled.h>

/* A persistent value arena that ends when it is empty, even if it has never held anything. */
int arena_create_for_document(hd_client *client, const char *name, hd_arena *out);
