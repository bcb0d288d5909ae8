#pragma once

/* While no daemon runs: makes the stored state what a daemon of state version 1 would have left, so
 * that the next one has to migrate it. */
void store_as_version_1(void);
