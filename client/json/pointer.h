/* Following JSON pointers in a reader. */
#pragma once

#include "shm/support/text.h"

#include <handled/json.h>

/* Checks the syntax. */
int pointer_check(const char *pointer);

/* Moves the view to where a checked pointer leads. */
int pointer_follow(const hd_guard *guard, const char *pointer, hd_view *view);
