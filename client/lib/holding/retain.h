/* Retains: one hold for each handle, with a count in private memory. */
#pragma once

#include "client/lib/base/client.h"

/* These need the client's lock. */

/* Notes the root of the tree that the client has just built. The daemon keeps that alive until it
 * hears of that very handle's release. */
void retains_note_fresh_value(hd_client *client, hd_handle root);

bool retains_exist(const hd_client *client);
void retains_forget(hd_client *client);

/* In a forked child: saves the parent's retains from retains_forget(), for retains_inherit(). */
void retains_set_aside(hd_client *client);

/* Without the lock, and while the parent still holds them all: takes those retains again. */
void retains_inherit(hd_client *client);
