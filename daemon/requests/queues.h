/* The requests about queues. */
#pragma once

#include "daemon/requests/handlers.h"

handler handle_create_queue, handle_open_end, handle_close_end, handle_watch_ledger;
handler handle_list_queues, handle_list_messages;
