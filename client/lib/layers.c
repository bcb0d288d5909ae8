#include "client/lib/layers.h"

#include "client/lib/allocating/free.h"
#include "client/lib/allocating/stock.h"
#include "client/lib/holding/async.h"
#include "client/lib/holding/retain.h"
#include "client/lib/holding/scope.h"
#include "client/lib/mapped/ends.h"
#include "client/lib/mapped/retire.h"
#include "client/lib/names/events.h"
#include "client/lib/queues/end.h"
#include "client/lib/values/commit.h"

static int open_holds(hd_client *client, const Wire__Welcome *welcome, int fd)
{
    struct pages file = pages_begin(fd);

    int r = holds_open(client, file, welcome->membarrier);
    return r == 0 && welcome->extended_holds && !client->maps_whole ? ends_open(client, file) : r;
}

static void close_holds(hd_client *client)
{
    holds_close(client);
    ends_close(client);
}

static void end_thread(struct thread *thread, enum ending ending)
{
    scopes_end(thread, ending);
    frees_end(thread, ending);
    stocks_end(thread, ending);
}

/* end_thread() and these two tables are the only ways in which a layer reaches one above it. */
static const struct session_hooks session_hooks = {
    .open_holds = open_holds,
    .close_holds = close_holds,
    .has_pins = holds_have_pins,
    .identity_changed = attachments_detach,
    .after_call = attachments_retire_ended,
};

static const struct attachment_hooks attachment_hooks = {
    .has_pin_in_ended_arena = holds_have_pin_in_ended_arena,
    .allocates_in_ended_arena = stocks_allocate_in_ended_arena,
};

void layers_init(hd_client *client, const struct sockaddr_un *address)
{
    link_init(link_of(client), *address);
    session_init(client, &session_hooks);
    attachments_init(client, &attachment_hooks);
    threads_init(client, end_thread);
    events_init(events_of(client));
    queues_init(client);
}

void layers_forget_session(hd_client *client)
{
    queues_forget(client);
    threads_forget(client);
    async_forget(client);
    retains_forget(client);
    frees_forget(client);
    events_forget(events_of(client));
    commits_forget(client);
    close_holds(client);
    session_forget(client);
    attachments_forget(client);
}

void layers_free(hd_client *client)
{
    /* The sign of life goes before the socket, whose end makes the daemon look for it. Closing is
     * not enough if a child that skipped the fork handlers has the socket too. */
    life_end(&session_of(client)->life);
    link_hang_up(link_of(client));
    layers_forget_session(client);
    attachments_free(client);
    session_free(client);
}
