/* Guards, as the rest of the library opens them. */
#pragma once

#include "client/lib/mapped/attachment.h"

#include <handled/value.h>

int attachment_check_values(const struct attachment *attachment, uint64_t reference);

/* A guard that closes with the block, if it was opened. */
#define GUARD(name) CLEANUP(hd_guard_close) hd_guard name = {0}
