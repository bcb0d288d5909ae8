/* Letting the daemon write the `ends` of a client's lookup tables; shm/lookup.h says why it does.
 *
 * The daemon can reach only the holds file. So before the library first uses a page of ends, it
 * moves that page of the file into the tables, with mremap(). All of these need the client's lock.
 */
#pragma once

#include "client/lib/base/client.h"
#include "client/lib/base/pages.h"

int ends_open(hd_client *client, struct pages holds_file);
void ends_close(hd_client *client);

/* False without ends_open(), as with a daemon of release 1.0. Arenas are then mapped whole. */
bool ends_are_shared(const hd_client *client);

/* Moves the page that has this segment's end. False: there is no room for it. */
bool ends_share(hd_client *client, uint32_t id, bool values);
