/* A message that comes while its receiver is on the way to sleep. The receiver reads the clock
 * between its steps, so this program's clock sends the message. */
#include "shm/queue/layout.h"
#include "tests/support/queues.h"

#include <sys/syscall.h>

#define LONGER_THAN_A_SPIN_US 200

static hd_queue *sender;
static const struct bell *arrivals;
static unsigned readings_left;
static bool was_armed;

__attribute__((visibility("default"))) int clock_gettime(clockid_t clock_id, struct timespec *tp)
{
    if (readings_left > 0) {
        usleep(LONGER_THAN_A_SPIN_US);
        was_armed = arrivals->armed & BELL_SLEEPERS;
        if (--readings_left == 0 || was_armed) {
            readings_left = 0;
            send_number(sender, 1);
        }
    }
    return (int)syscall(SYS_clock_gettime, clock_id, tp);
}

TEST_WITH(a_message_is_noticed_at_each_step_towards_sleep, TEST_ONCE | TEST_UNSANITIZED)
{
    for (unsigned reading = 1; !was_armed; reading++) {
        struct test_queue queue = must_make_queue((struct hd_queue_options){0});
        uint64_t start = monotonic_ns();

        sender = must_open(client, queue.handle);
        arrivals = &((struct queue_header *)hd_deref(client, queue.handle))->arrivals;
        readings_left = reading;
        ck_assert_uint_eq(receive_number(queue.end), 1);

        /* A wait that times out looks once more, and would find the message then. */
        EXPECT(monotonic_ns() - start < 19 * NS_PER_SECOND);
    }
}
