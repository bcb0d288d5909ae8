/* The requests about names, watches and events. */
#pragma once

#include "daemon/requests/handlers.h"

handler handle_bind, handle_lookup, handle_list_names, handle_watch, handle_unwatch;
handler handle_open_events, handle_take_events;
