/* The tables that the inline code reads, and the client's half of shm/lookup.h. */
#pragma once

#include "client/lib/mapped/attachment.h"

/* Lets the inline code find the handle's segment, as far as it is backed now. Never waits. */
void lookup_publish(hd_client *client, struct place place, hd_handle handle);

/* With the client's lock: sends the inline code to the library for all of the attachment's
 * segments. */
void lookup_withdraw(hd_client *client, struct attachment *attachment);

/* lookup_publish(), unless the inline code finds this handle's slot already. For bytes only. */
static inline void lookup_ensure(hd_client *client, struct place place, hd_handle handle)
{
    if (UNLIKELY((uint32_t)handle >= LOAD_RELAXED(client->lookup.ends[handle_id(handle)])))
        lookup_publish(client, place, handle);
}
