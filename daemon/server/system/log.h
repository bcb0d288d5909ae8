/* Messages on standard error, with a priority in front when that is the journal. */
#pragma once

#include "shm/support/basics.h"

#include <syslog.h>

/* Less urgent messages than `lowest` are dropped. */
void log_open(int lowest);
void log_line(int priority, const char *format, ...) PRINTF_LIKE(2);

/* For what clients can cause: a few lines in any ten seconds, and then a count of the rest. */
void log_limited(int priority, const char *format, ...) PRINTF_LIKE(2);

#define LOG_FAILURE(...) (log_line(LOG_ERR, __VA_ARGS__), -1)
