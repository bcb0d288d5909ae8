/* Making values: sending a builder's tree, and retaining its root. */
#pragma once

#include "client/lib/link/gate.h"

/* The daemon keeps only a session's latest root alive, so trees are made one at a time. This waits
 * for the caller's turn, which lasts as long as the pass. */
int commit_begin(hd_client *client, hd_arena arena, struct gate_pass *pass);

/* A turn ends with one of these. The daemon keeps a tree alive, whole or not, until its root's
 * release is reported, or until it hears that nobody will retain it. */
int commit_retain(hd_client *client, hd_arena arena, hd_handle root);
void commit_cancel(hd_client *client);

/* With the client's lock, when the session is over. */
void commits_forget(hd_client *client);
