/* Watches on names and handles. Both functions need the events' gate. */
#pragma once

#include "client/lib/names/events.h"

/* Sends all watches to a daemon that may have lost them. */
int watches_resend(hd_client *client);

/* With the lock too. False if the watch has ended, or the event is no news. */
bool watch_describe(struct events *events, struct queued_event event, struct hd_event *out);
