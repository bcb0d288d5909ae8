#include "client/lib/link/gate.h"

#include "client/lib/link/link.h"

static void join_line(hd_client *client, struct gate *gate, struct gate_pass *pass)
{
    struct gate_pass **end = &gate->line;

    while (*end)
        end = &(*end)->next;
    *pass = (struct gate_pass){client, gate, NULL};
    *end = pass;
}

/* In a forked child the gates are reset, so the pass may no longer be in the line. */
static void leave_line(struct gate_pass *pass)
{
    struct gate_pass **place = &pass->gate->line;

    while (*place && *place != pass)
        place = &(*place)->next;
    if (*place)
        *place = pass->next;
    if (pass->gate->line)
        link_wake(link_of(pass->client));
    pass->client = NULL;
}

static bool is_first(const hd_client *client, const void *context)
{
    const struct gate_pass *pass = context;

    (void)client;
    return pass->gate->line == pass;
}

static bool may_send_once(const hd_client *client, const void *pass)
{
    return !link_of(client)->once_call && is_first(client, pass);
}

int gate_wait_for_once(hd_client *client, struct deadline deadline)
{
    struct gate_pass pass;

    join_line(client, &link_of(client)->once_gate, &pass);
    int r = link_wait(client, may_send_once, &pass, deadline);
    leave_line(&pass);
    return r;
}

int gate_enter(hd_client *client, struct gate *gate, struct gate_pass *pass)
{
    HOLD_LOCK(client);

    join_line(client, gate, pass);
    int r = gate->line == pass ? 0 : link_wait_for_thread(client, is_first, pass);
    if (r < 0)
        leave_line(pass);
    return r;
}

void gate_leave(struct gate_pass *pass)
{
    if (!pass->client)
        return;
    HOLD_LOCK(pass->client);
    leave_line(pass);
}
