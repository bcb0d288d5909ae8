/* Foreign handles. The daemon knows each object by a serial number; its cookie stays here. Both
 * functions need the events' gate. */
#pragma once

#include "client/lib/names/events.h"

/* Asks which objects were released while no event could reach us. */
int foreign_recheck(hd_client *client);

/* With the lock too. False if the release has been reported already. */
bool foreign_describe(struct events *events, struct queued_event event, struct hd_event *out);
