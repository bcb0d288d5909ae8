/* The requests that begin and end a save. The server does the work. */
#pragma once

#include "daemon/requests/handlers.h"

handler handle_begin_save, handle_end_save;
