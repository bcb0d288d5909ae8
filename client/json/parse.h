/* JSON text into a builder. */
#pragma once

#include "shm/support/text.h"

#include <handled/json.h>

/* As hd_json_parse_with(), for a value that will lie inside `depth` containers. */
int parse_at_depth(hd_builder *builder, struct text text, unsigned flags, size_t depth);
