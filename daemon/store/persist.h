/* Every store that a client or the next daemon depends on goes through here. They are releases, so
 * both see them in program order, wherever this process is killed. Plain stores are only for memory
 * that nothing refers to yet. */
#pragma once

#include "shm/shared.h"

#include <stdint.h>

#ifdef HANDLED_SIMULATION
/* The simulator's chance to crash the daemon, on either side of each of these stores. */
void simulation_crash_point(void);
#else
static inline void simulation_crash_point(void)
{
}
#endif

static inline void persist_u64(uint64_t *place, uint64_t value)
{
    simulation_crash_point();
    STORE_RELEASE(*place, value);
    simulation_crash_point();
}

static inline void persist_u32(uint32_t *place, uint32_t value)
{
    simulation_crash_point();
    STORE_RELEASE(*place, value);
    simulation_crash_point();
}
