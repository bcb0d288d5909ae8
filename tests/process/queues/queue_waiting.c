/* Waiting in a call: time-outs, wake-ups, interruptions, and what it all costs. */
#include "tests/support/queues.h"
#include "tests/support/sleep.h"

#include <signal.h>
#include <sys/ptrace.h>
#include <sys/wait.h>

#define SMALL_ARENA_BYTES MIB
#define RALLIES 2000U
#define STREAM_MESSAGES 100000U

static struct test_queue make_full_queue(void)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){.capacity = 1});

    send_number(queue.end, 1);
    return queue;
}

/* One loan takes most of its arena. */
static struct test_queue make_cramped_queue(struct hd_message *loan)
{
    struct hd_arena_options small = {.max_bytes = SMALL_ARENA_BYTES};
    struct test_queue queue =
        must_make_queue_in(must_create(client, &small), (struct hd_queue_options){0});

    OK(hd_queue_loan(queue.end, SMALL_ARENA_BYTES * 3 / 4, loan));
    return queue;
}

#define TIMES_OUT(call, obstacle)                                  \
    do {                                                           \
        uint64_t start = monotonic_ns();                           \
        FAILS(call, ETIMEDOUT);                                    \
        ck_assert_uint_ge(monotonic_ns() - start, 30 * NS_PER_MS); \
        ERROR_SAYS("after 30 ms: " obstacle);                      \
    } while (0)

TEST_WITH(each_wait_lasts_its_time_out_and_names_its_obstacle, TEST_ONCE)
{
    struct hd_message message;
    struct test_queue cramped = make_cramped_queue(&message);
    struct test_queue full = make_full_queue();

    TIMES_OUT(hd_queue_receive(cramped.end, 30, &message), "the queue is empty");
    TIMES_OUT(hd_queue_loan_within(cramped.end, SMALL_ARENA_BYTES / 2, 30, &message),
              "the queue's arena is full");
    message = loan_number(full.end, 2);
    TIMES_OUT(hd_queue_send(full.end, &message, 30), "the queue is full");
    ck_assert_uint_eq(receive_number(full.end), 1);
    OK(hd_queue_send(full.end, &message, 0));
    ck_assert_uint_eq(receive_number(full.end), 2);
}

static void expect_interruptions(hd_client *connection)
{
    struct hd_message message;
    hd_queue *cramped = must_open(connection, make_cramped_queue(&message).handle);
    hd_queue *full = must_open(connection, make_full_queue().handle);

    FAILS(hd_queue_receive(cramped, -1, &message), EINTR);
    ERROR_SAYS("interrupted");
    FAILS(hd_queue_loan_within(cramped, SMALL_ARENA_BYTES / 2, -1, &message), EINTR);
    message = loan_number(full, 2);
    FAILS(hd_queue_send(full, &message, -1), EINTR);
    ck_assert_uint_eq(receive_number(full), 1);
    OK(hd_queue_send(full, &message, 0));
}

static void do_nothing(int signal_number)
{
    (void)signal_number;
}

static void signal_parent_often(struct child *parent, void *context)
{
    (void)parent, (void)context;
    while (usleep(20000) == 0 && kill(getppid(), SIGUSR2) == 0)
        continue;
}

/* Even with SA_RESTART, which is what signal() sets. */
TEST_WITH(a_signal_handler_ends_a_wait, TEST_ONCE)
{
    EXPECT(signal(SIGUSR2, do_nothing) != SIG_ERR);
    struct child nag = child_start(signal_parent_often, NULL);
    expect_interruptions(client);
    child_kill(&nag);
}

static bool on_second_check(void *checks)
{
    return ++*(unsigned *)checks % 2 == 0;
}

TEST_WITH(the_interrupt_check_ends_a_wait, TEST_ONCE)
{
    unsigned checks = 0;
    hd_client *impatient;

    OK(hd_connect_with(&(struct hd_connect_options){.interrupt_check = on_second_check,
                                                    .interrupt_context = &checks},
                       &impatient));
    expect_interruptions(impatient);
    ck_assert_uint_ge(checks, 6);
    hd_disconnect(impatient);
}

/* ---- Wake-ups ---- */

static void receive_a_repeat(struct child *parent, void *handle)
{
    hd_queue *end = must_open(must_connect(), *(hd_handle *)handle);
    struct hd_message message;

    child_send(parent, 0);
    OK(hd_queue_receive(end, -1, &message));
    child_send(parent, message.deliveries);
    pause();
}

static struct child start_receiver(hd_handle queue)
{
    struct child receiver = child_start(receive_a_repeat, &queue);

    child_receive(&receiver);
    await_sleep(receiver.pid);
    return receiver;
}

TEST(a_sleeper_is_woken_across_a_restart_and_by_the_rescue_of_a_message)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});
    struct child first = start_receiver(queue.handle);

    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    send_number(queue.end, 1);
    ck_assert_uint_eq(child_receive(&first), 1);

    struct child second = start_receiver(queue.handle);
    child_kill(&first);
    ck_assert_uint_eq(child_receive(&second), 2);

    struct child third = start_receiver(queue.handle);
    daemon_kill(&test_daemon);
    child_kill(&second);
    daemon_start(&test_daemon);
    ck_assert_uint_eq(child_receive(&third), 3);
    child_kill(&third);
}

static void send_into_full_queue(struct child *parent, void *handle)
{
    hd_queue *end = must_open(must_connect(), *(hd_handle *)handle);
    struct hd_message message = loan_number(end, 2);

    child_send(parent, 0);
    child_send(parent, (uint64_t)-hd_queue_send(end, &message, -1));
}

static struct child start_sender(hd_handle queue)
{
    struct child sender = child_start(send_into_full_queue, &queue);

    child_receive(&sender);
    await_sleep(sender.pid);
    return sender;
}

static void expect_sender_to_end(struct child *sender, uint64_t error)
{
    ck_assert_uint_eq(child_receive(sender), error);
    child_join(sender);
}

TEST(a_sender_is_woken_when_a_message_is_set_aside_and_by_the_end_of_its_queue)
{
    struct test_queue queue =
        must_make_queue((struct hd_queue_options){.capacity = 1, .max_deliveries = 1});
    struct child receiver = start_receiver(queue.handle);

    send_number(queue.end, 1);
    child_receive(&receiver);
    struct child sender = start_sender(queue.handle);
    child_kill(&receiver);
    expect_sender_to_end(&sender, 0);

    sender = start_sender(queue.handle);
    OK(hd_queue_mark_end(queue.end));
    expect_sender_to_end(&sender, EPIPE);

    queue = make_full_queue();
    sender = start_sender(queue.handle);
    OK(hd_free(client, queue.handle));
    expect_sender_to_end(&sender, ESTALE);

    queue = make_full_queue();
    sender = start_sender(queue.handle);
    OK(hd_arena_destroy(client, queue.arena));
    expect_sender_to_end(&sender, ESTALE);
}

/* The delays lie around the time for which a waiter spins, so that messages come just as it goes to
 * sleep. */
static void dawdle(uint64_t number)
{
    for (uint64_t until = monotonic_ns() + number * 7919 % (40 * NS_PER_US);
         monotonic_ns() < until;)
        continue;
}

static void return_each(struct child *parent, void *context)
{
    const struct test_queue *queues = context;

    (void)parent;
    for (uint64_t number = 0; number < RALLIES; number++) {
        struct hd_message message = must_receive(queues[0].end);
        dawdle(number);
        OK(hd_queue_send(queues[1].end, &message, 0));
    }
}

TEST_WITH(no_wake_up_is_lost_in_a_ping_pong, TEST_ONCE)
{
    struct test_queue queues[2] = {must_make_queue((struct hd_queue_options){0})};

    queues[1] = must_make_queue_in(queues[0].arena, (struct hd_queue_options){0});
    struct child partner = child_start(return_each, queues);
    for (uint64_t number = 0; number < RALLIES; number++) {
        uint64_t start = monotonic_ns();
        dawdle(number * 3);
        send_number(queues[0].end, number);
        EXPECT(receive_number(queues[1].end) == number);

        /* A wait that times out looks once more, and would find the message then. */
        EXPECT(monotonic_ns() - start < 19 * NS_PER_SECOND);
    }
    child_join(&partner);
}

/* ---- Costs ---- */

static bool both_sleep(pid_t receiver)
{
    uint64_t before = count_wake_ups(test_daemon.pid) + count_wake_ups(receiver);

    usleep(300000);
    return count_wake_ups(test_daemon.pid) + count_wake_ups(receiver) == before;
}

/* With a /dev/shm of its own: the daemon wakes whenever any file there is removed. */
TEST_WITH(an_idle_queue_wakes_neither_the_daemon_nor_its_receiver,
          TEST_ONCE | TEST_UNSANITIZED | TEST_ROOT)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});

    send_number(queue.end, 1);
    receive_number(queue.end);
    struct child receiver = start_receiver(queue.handle);
    await_objects(queue.arena, 1);
    for (int tries = 0; !both_sleep(receiver.pid); tries++)
        ck_assert_msg(tries < 40, "somebody keeps waking up");
    child_kill(&receiver);
}

static void stream_under_watch(struct child *parent, void *handle)
{
    hd_client *connection = must_connect();
    hd_queue *sender = must_open(connection, *(hd_handle *)handle);
    hd_queue *receiver = must_open(connection, *(hd_handle *)handle);
    struct hd_message message;

    /* Waiters that have left must not cost anything for long. */
    FAILS(hd_queue_receive(receiver, 1, &message), ETIMEDOUT);
    EXPECT(hd_queue_fd(receiver) >= 0);
    child_send(parent, ptrace(PTRACE_TRACEME, 0, NULL, NULL) == 0);
    raise(SIGSTOP);
    for (uint64_t number = 0; number < STREAM_MESSAGES; number++) {
        send_number(sender, number);
        EXPECT(receive_number(receiver) == number);
    }
}

TEST_WITH(a_busy_queue_makes_no_system_call_for_a_message, TEST_ONCE | TEST_UNSANITIZED)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});
    struct child child = child_start(stream_under_watch, &queue.handle);
    uint64_t stops = 0;
    int status = 0;

    if (!child_receive(&child)) {
        child_kill(&child);
        test_skip("ptrace is not allowed");
    }
    for (; waitpid(child.pid, &status, 0) == child.pid && WIFSTOPPED(status); stops++)
        EXPECT(ptrace(PTRACE_SYSCALL, child.pid, NULL, NULL) == 0);
    close(child.fd);
    ck_assert_int_eq(status, 0);

    /* A call stops the child twice. Those that there are fetch stock, and send frees. */
    ck_assert_uint_lt(stops / 2, STREAM_MESSAGES / 50);
}
