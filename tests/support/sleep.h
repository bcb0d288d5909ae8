/* Ways to see that another process sleeps. */
#pragma once

#include "shm/support/basics.h"

/* Until its first thread is blocked in a system call. */
void await_sleep(pid_t pid);

/* Over all its threads. A process that spins never sleeps, so it counts as moving too. */
uint64_t count_wake_ups(pid_t pid);
