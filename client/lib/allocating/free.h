/* Frees that nobody waits for. */
#pragma once

#include "client/lib/threads/thread.h"

/* As hd_free_later(), but never waits for the daemon to catch up. The caller sets its own bound, by
 * the tickets below. */
int frees_add(hd_client *client, hd_handle handle);

/* Sends every thread's queue. True if there was anything in one. */
bool frees_send_all(hd_client *client);

/* The same, and returns a ticket that stands for every free so far. The others take that. */
uint64_t frees_send_for_ticket(hd_client *client);
bool frees_are_answered(hd_client *client, uint64_t ticket);
int frees_wait_for(hd_client *client, uint64_t ticket);

/* Frees the objects of an allocation that failed halfway. The request stays queued however long the
 * daemon is away. */
void frees_roll_back(hd_client *client, const hd_handle *handles, size_t count, bool wait);

/* With the client's lock, at the end of a thread's state and of the session. */
void frees_end(struct thread *thread, enum ending ending);
void frees_forget(hd_client *client);
