/* Connecting, and the handshake that begins or resumes a session. These need the client's lock. */
#pragma once

#include "client/lib/link/call.h"

/* Tries once, without waiting. On success the Hello is first among the unsent calls. */
void handshake_connect(hd_client *client);

/* Both return false if the socket is of no more use, and then note why. */
bool handshake_take(hd_client *client, struct call *hello);
bool handshake_refused(hd_client *client, const Wire__Reply *reply);
