/* The daemon can find a finished message in one thread's ledger, and give its block to another
 * thread as stock. That orders the two threads' use of the block, but ThreadSanitizer sees only
 * this process. These tell it; in any other build they do nothing. */
#pragma once

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>

__attribute__((weak)) char through_daemon; /* only its address is used */

#define RELEASE_THROUGH_DAEMON() __tsan_release(&through_daemon)
#define ACQUIRE_THROUGH_DAEMON() __tsan_acquire(&through_daemon)
#else
#define RELEASE_THROUGH_DAEMON() ((void)0)
#define ACQUIRE_THROUGH_DAEMON() ((void)0)
#endif
