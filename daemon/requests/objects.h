/* The requests about objects in byte arenas. */
#pragma once

#include "daemon/requests/handlers.h"

handler handle_allocate, handle_refill, handle_free, handle_clone, handle_adopt, handle_disown;
handler handle_create_foreign, handle_check_foreign, handle_released;
