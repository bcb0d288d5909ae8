/* Names and events, so that processes need no second channel. Include <handled/handled.h>.
 *
 * An instance has one set of names, apart from the names of arenas. A name is 1 to
 * HD_NAME_MAX_BYTES bytes, none of them NUL. It has the access rights of its handle's arena: to
 * those who may not read that, it does not exist. It goes when its handle does. */
#ifndef HANDLED_NAMES_H
#define HANDLED_NAMES_H

#include "base.h"

HD_BEGIN_DECLS

/* Naming an owned object disowns it, and a name keeps a value alive. No call here frees an object:
 * `previous`, which may be NULL, tells the caller what the name stood for. All of them wait. */

/* -EEXIST: the name is bound. */
HD_API int hd_name_bind(hd_client *client, const char *name, hd_handle handle);

/* Binds the name, whether or not it is bound. */
HD_API int hd_name_set(hd_client *client, const char *name, hd_handle handle, hd_handle *previous);

/* Compare and swap, with HD_NULL for "unbound" on either side. -EAGAIN: the name does not stand
 * for `expected`, but for `*previous`. */
HD_API int hd_name_replace(hd_client *client, const char *name, hd_handle expected,
                           hd_handle handle, hd_handle *previous);

/* -ENOENT: the name is not bound. */
HD_API int hd_name_unbind(hd_client *client, const char *name, hd_handle *previous);
HD_API int hd_name_lookup(hd_client *client, const char *name, hd_handle *out);

/* Looks the name up and retains what it stands for, however often it is replaced meanwhile. */
HD_API int hd_name_retain(hd_client *client, const char *name, hd_handle *out);

/* Waits until the name is bound; a negative time-out never ends. -ETIMEDOUT, or -EINTR if a signal
 * handler ran. */
HD_API int hd_name_wait(hd_client *client, const char *name, int timeout_ms, hd_handle *out);

/* Visits the names in no special order. A visitor's non-zero result ends the walk and is returned.
 * The visitor may call the library. */
typedef int hd_name_visitor(void *context, const char *name, hd_handle handle);
HD_API int hd_name_list(hd_client *client, hd_name_visitor *visit, void *context);

/* ---- Events ---- */

enum hd_event_kind {
    HD_EVENT_NAME = 1, /* `name` now stands for `handle`, or for nothing (HD_NULL) */
    HD_EVENT_STALE,    /* `handle` went stale; the watch is over */
    HD_EVENT_RELEASED, /* the last handle to the foreign object `cookie` went */
    HD_EVENT_MISSED,   /* the queue overflowed or the daemon restarted; see hd_event_next() */
    HD_EVENT_EDITED,   /* the document `name` was changed in place, and is still `handle` */
};

struct hd_event {
    uint32_t kind; /* enum hd_event_kind; ignore kinds that you do not know */
    uint32_t reserved;
    uint64_t watch;
    hd_handle handle;
    uint64_t cookie;
    uint64_t spare[4];
    char name[HD_NAME_MAX_BYTES + 1];
};

/* Both wait. `watch`, which may be NULL, gets the id that events and hd_unwatch() use. A handle
 * that is stale already gives its event at once. Watches survive a restart of the daemon. A watch
 * on a document's name gets an event for each change that is made through that name. */
HD_API int hd_watch_name(hd_client *client, const char *name, uint64_t *watch);
HD_API int hd_watch_handle(hd_client *client, hd_handle handle, uint64_t *watch);

/* -ENOENT: no such watch; one on a handle ends with its event. */
HD_API int hd_unwatch(hd_client *client, uint64_t watch);

/* A descriptor for poll, epoll or sd-event, readable when hd_event_next() has something to do. It
 * belongs to the client and stays the same across restarts. Or a negative errno. */
HD_API int hd_event_fd(hd_client *client);

/* The next event, or -EAGAIN if there is none now. After HD_EVENT_MISSED, changes in between are
 * lost, but every watch whose subject differs from its last event gets a new one. That does not
 * tell of edits, so read a watched document again. */
HD_API int hd_event_next(hd_client *client, struct hd_event *out);

HD_END_DECLS

#endif
