/* The handshake: from a Hello to a new or a resumed session. */
#pragma once

#include "daemon/server/connection.h"

/* Fills in the exchange's reply. An error ends the connection. */
int greeting_answer(struct connection *connection, struct exchange *exchange);
