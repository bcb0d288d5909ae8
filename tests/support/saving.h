/* Shorthands for the tests of saving. */
#pragma once

#include "tests/support/harness.h"

#include <handled/save.h>

/* A file in the test's directory. */
const char *saved_path(void);

/* `visit` may be NULL. */
void must_save(hd_save_visitor *visit, void *context);

/* Ends the instance as a reboot would, once it has passed its audit. `client` goes too. */
void lose_instance(void);

/* Starts `test_daemon` from saved_path(), audits it, and connects `client`. */
void restore_instance(void);

/* An arena with more bytes than a socket holds. Make it first: when a save first calls its visitor,
 * it has then not read any later arena yet. */
hd_arena make_ballast(void);
