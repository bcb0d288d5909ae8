#pragma once

#include "daemon/store/core.h"

/* Loads every arena that the directory lists, once the sessions are back. A damaged one is set
 * aside; an error means that the machine cannot load a sound one. */
int arenas_recover(struct core *core);
