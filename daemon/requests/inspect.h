/* The requests behind <handled/admin.h>. Lists come in pages, so that none delays other clients. */
#pragma once

#include "daemon/requests/handlers.h"

handler handle_status, handle_list_arenas, handle_list_clients, handle_list_holds, handle_metrics;
handler handle_check;
