/* Scripts that publish a document and change it. */
#pragma once

#include "shm/support/vector.h"

extern const size_t edit_seed_count;

void edit_seed_write(byte_vector *script, size_t index);
