/* The requests about values. */
#pragma once

#include "daemon/requests/handlers.h"

handler handle_build, handle_cancel_build, handle_change, handle_root;
handler handle_edit, handle_history, handle_end_history;
