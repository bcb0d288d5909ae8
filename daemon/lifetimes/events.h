/* Watches, and each client's bounded queue of events. None of it is in shared memory: after a
 * restart or an overflow the client sends its watches again, with what it last knew. */
#pragma once

#include "daemon/lifetimes/session.h"

/* The values of the public enum hd_event_kind. */
enum event_kind {
    EVENT_NAME = 1,
    EVENT_STALE,
    EVENT_RELEASED,
    EVENT_MISSED,
    EVENT_EDITED,
};

/* The name's present handle becomes the request's result. */
int watch_name(struct core *core, struct session *session, uint64_t id, struct text text,
               const uint64_t *known, bool hears_edits);

int watch_handle(struct core *core, struct session *session, uint64_t id, uint64_t handle);
void watch_cancel(struct core *core, struct session *session, uint64_t id);

void event_send(struct core *core, struct session *session, struct event event);
void events_name_changed(struct core *core, struct name *name);
void events_name_edited(struct core *core, struct name *name);
void events_handle_died(struct core *core, uint64_t handle);

/* Call when the client has been given its queue. */
void events_clear(struct session *session);
void events_forget(struct core *core, struct session *session);
