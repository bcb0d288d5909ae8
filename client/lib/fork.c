#include "client/lib/fork.h"

#include "client/lib/base/registry.h"
#include "client/lib/holding/retain.h"
#include "client/lib/layers.h"
#include "client/lib/link/session.h"
#include "client/lib/mapped/spares.h"

#include <limits.h>
#include <poll.h>

/* While a child takes its parent's retains again, the parent must not release any. It waits, with
 * the locks, until the child closes this pipe. */
static int handover[2] = {-1, -1};

static bool passes_retains_on(const hd_client *client)
{
    return client->inherits_retains && retains_exist(client);
}

static void before_fork(void)
{
    bool has_handover = false;

    registry_lock();
    LIST_FOR_EACH (hd_client, client, &registry, registry_link)
        has_handover |= passes_retains_on(client_lock(client));
    mappings_lock();
    spares_before_fork();
    if (has_handover)
        (void)!pipe2(handover, O_CLOEXEC);
}

/* The limit is for a child that is stopped, as under a debugger. */
static void wait_for_handover(void)
{
    struct pollfd end = {handover[0], POLLIN, 0};
    uint64_t limit_ms = 0;

    LIST_FOR_EACH (hd_client, client, &registry, registry_link)
        if (passes_retains_on(client))
            limit_ms += 2 * (uint64_t)client->timeout_ms + 1000;
    close_fd(&handover[1]);
    TEMP_FAILURE_RETRY(poll(&end, 1, (int)min_u64(limit_ms, INT_MAX)));
    close_fd(&handover[0]);
}

static void in_parent(void)
{
    DEFER_CANCELLATION;
    int error = errno;

    mappings_unlock();
    if (handover[0] >= 0)
        wait_for_handover();
    LIST_FOR_EACH (hd_client, client, &registry, registry_link)
        client_unlock(client);
    registry_unlock();
    errno = error;
}

/* The mappings stay, so inherited pointers do; the child attaches each arena again on first use. */
static void part_from_parent(hd_client *client)
{
    session_of(client)->parent_life = life_take_inherited(&session_of(client)->life);
    session_of(client)->follows_identity = !client->inherits_retains;
    if (client->inherits_retains)
        retains_set_aside(client);
    layers_forget_session(client);
    client_unlock(client);
}

/* The child keeps the parent's sign of life until this is done, so that the parent's retains last
 * even if it exits at once. The interrupt check is off meanwhile: it belongs to a runtime, such as
 * Python's, whose own fork handling has not run yet. */
static void take_over_retains(hd_client *client)
{
    bool (*interrupt_check)(void *) = client->interrupt_check;

    client->interrupt_check = NULL;
    retains_inherit(client);
    client->interrupt_check = interrupt_check;
    life_end(&session_of(client)->parent_life);
}

static void in_child(void)
{
    DEFER_CANCELLATION;
    struct saved_error own;
    int error = errno;

    mappings_unlock();
    close_fd(&handover[0]);
    LIST_FOR_EACH (hd_client, client, &registry, registry_link)
        part_from_parent(client);
    registry_unlock();

    error_save(&own);
    LIST_FOR_EACH (hd_client, client, &registry, registry_link)
        take_over_retains(client);
    error_restore(&own);
    close_fd(&handover[1]);
    errno = error;
}

static int setup_error;

static void set_up(void)
{
    setup_error = pthread_atfork(before_fork, in_parent, in_child);
}

int fork_register(hd_client *client)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, set_up);
    if (setup_error != 0)
        return fail_no_memory();
    registry_lock();
    list_append(&registry, &client->registry_link);
    registry_unlock();
    return 0;
}
