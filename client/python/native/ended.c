/* Not waiting for a daemon that has ended for good. The library cannot tell that from a restart.
 *
 * Views outlive a private daemon, and so does their connection for pins. A forked child would try
 * to pin them again, and hold up the fork for the whole time-out. */
#include "native.h"

#include <libgen.h>
#include <pthread.h>

/* A private daemon takes its socket's folder with it. One that will be back leaves that. */
bool has_daemon_ended(const struct connection *connection)
{
    const char *path = connection->options.socket_path;
    char folder[PATH_MAX];

    if (!path || path[0] != '/')
        return false;
    snprintf(folder, sizeof(folder), "%s", path);
    return access(dirname(folder), F_OK) < 0 && errno == ENOENT;
}

/* The connections for pins, of all interpreters. */
static struct connection *watched;
static pthread_mutex_t watched_lock = PTHREAD_MUTEX_INITIALIZER;

static void lock(void)
{
    pthread_mutex_lock(&watched_lock);
}

static void unlock(void)
{
    pthread_mutex_unlock(&watched_lock);
}

void ended_watch(struct connection *pins)
{
    lock();
    pins->next_watched = watched;
    watched = pins;
    unlock();
}

void ended_unwatch(const struct connection *connection)
{
    struct connection **link = &watched;

    lock();
    while (*link && *link != connection)
        link = &(*link)->next_watched;
    if (*link)
        *link = connection->next_watched;
    unlock();
}

static void in_child(void)
{
    int error = errno;

    for (struct connection *pins = watched; pins; pins = pins->next_watched)
        if (has_daemon_ended(pins))
            hd_set_timeout(pins->client, 1);
    unlock();
    errno = error;
}

/* A child runs the handlers in this order, and the library adds its own at the first connection. */
__attribute__((constructor)) static void watch_forks(void)
{
    pthread_atfork(lock, unlock, in_child);
}
