/* Reading one moment's state.
 *
 * The reader first just reads, and checks that the arena's count of changes has stayed the same. If
 * it keeps losing, it asks the daemon for the history of proto/history.h, and reads through a
 * frozen guard. That copies each container when it is first reached, and undoes the changes since
 * the history began. A pass is good if the history that comes after it touches none of its new
 * copies; if it does, those are put right, for good, and the next pass has fewer new ones. */
#pragma once

#include <handled/value.h>

/* The view of a slot under a frozen guard. */
hd_view snapshot_follow(const hd_guard *frozen, uint32_t index);
