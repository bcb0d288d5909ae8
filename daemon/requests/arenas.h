/* The requests about whole arenas. */
#pragma once

#include "daemon/requests/handlers.h"

handler handle_create_arena, handle_open_arena, handle_attach, handle_destroy_arena;
handler handle_abandon_arena, handle_set_access, handle_trim;
