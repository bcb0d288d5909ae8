/* What every part of handlectl uses: the connection, memory, messages and the ways to end.
 *
 * A failure ends the process. That leaves nothing behind: the daemon takes back whatever a
 * connection owned or pinned. */
#pragma once

#include "shm/handle.h"
#include "shm/support/vector.h"

#include <errno.h>
#include <handled/admin.h>
#include <string.h>

enum exit_status {
    EXIT_DONE,
    EXIT_FAILED,
    EXIT_USAGE,
};

/* NULL: the library's default. */
void program_start(const char *socket_path);

/* Connects on first use, so that wrong usage is reported without a daemon too. */
hd_client *connection(void);

/* Keeps the old connection if there is no new one to be had. */
int reconnect(void);

/* One line on standard error, safe whatever the arguments hold. */
void warn_user(const char *format, ...) PRINTF_LIKE(1);

_Noreturn void fail(const char *format, ...) PRINTF_LIKE(1);
_Noreturn void fail_usage(const char *format, ...) PRINTF_LIKE(1);
_Noreturn void finish(enum exit_status status);

/* Fails with the library's message if the result is an error. */
void must(int result);

static inline uint64_t now_ms(void)
{
    return monotonic_ns() / NS_PER_MS;
}

static inline uint64_t smaller(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline int compare(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

/* ---- Memory. None of these returns without it. ---- */

void *allocated(void *memory) __attribute__((returns_nonnull));
char *copy_text(const char *text); /* NULL gives NULL */
char *format_text(const char *format, ...) PRINTF_LIKE(1);

#define AUTO_FREE CLEANUP(free_pointer)
#define APPEND(list, ...) (VECTOR_PUSH(list, __VA_ARGS__) ? (void)0 : fail("out of memory"))

#define SORT(list, comparison)                                                               \
    ((list)->count ? qsort((list)->items, (list)->count, sizeof(*(list)->items), comparison) \
                   : (void)0)
