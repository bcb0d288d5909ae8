/* This thread's last failure. */
#pragma once

#include "shm/handle.h"
#include "shm/support/text.h"

#include <errno.h>
#include <handled/handled.h>

#define ERROR_TEXT_BYTES 480U

/* As hd_fail(), with a positive errno, in a form from which the compiler can see the result. */
#define FAIL(code, ...) (hd_fail(-(code), __VA_ARGS__), -(code))

/* Sets memory aside for this thread's messages, while there is some. */
bool error_reserve_text(void);

/* Fails with ESTALE. Stale handles are common, so the message is made only if somebody asks for
 * it. */
void error_set_stale(uint64_t handle);
/* Notes that the failed request may have taken effect; see hd_last_outcome_unknown(). */
void error_mark_unknown(void);

static inline int fail_stale(uint64_t handle)
{
    error_set_stale(handle);
    return -ESTALE;
}

/* As FAIL(), for a failure that a polling loop meets all the time, and that needs no formatting. */
void error_set_constant(int code, const char *text);

static inline int fail_constant(int code, const char *text)
{
    error_set_constant(-code, text);
    return -code;
}

static inline int fail_no_memory(void)
{
    return FAIL(ENOMEM, "this process is out of memory");
}

/* Fails with `error`, and names the limit that the process has hit, if any. `what` follows the word
 * "cannot". Returns `-error`. */
int fail_system(int error, const char *what);

/* Keeps a failure across a clean-up that may fail too. */
struct saved_error {
    int code;
    bool unknown;
    char text[ERROR_TEXT_BYTES];
};
void error_save(struct saved_error *saved);
int error_restore(const struct saved_error *saved);
