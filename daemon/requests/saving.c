/* The requests that begin and end a save. The server does the work. */
#include "daemon/requests/handlers.h"

#include <errno.h>

static int check_saver(struct exchange *exchange)
{
    if (!exchange->session->caller.is_admin)
        return REFUSE(exchange->core, EACCES,
                      "permission denied: only root and the daemon's user may save");
    if (!exchange->host->begin_save)
        return REFUSE(exchange->core, EOPNOTSUPP, "this server cannot save");
    return 0;
}

int handle_begin_save(struct exchange *exchange)
{
    struct host *host = exchange->host;
    Wire__Save *save = exchange_message(exchange, &wire__save__descriptor);

    int r = check_saver(exchange);
    if (r == 0)
        r = exchange_enclose(exchange, host->begin_save(host, exchange->session, save));
    if (r == 0)
        exchange->reply.save = save;
    return r;
}

int handle_end_save(struct exchange *exchange)
{
    struct host *host = exchange->host;
    uint64_t bytes = 0;

    int r = check_saver(exchange);
    if (r == 0)
        r = host->end_save(host, exchange->session, exchange->request->end_save->value, &bytes);
    return r < 0 ? r : exchange_give(exchange, bytes);
}
