/* Ends in processes that are unlike the queue's maker: of another user, in another PID namespace,
 * or behind a relay of the first release. */
#include "tests/support/queues.h"

#include <poll.h>
#include <sched.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#define STRANGER 61001

static struct test_queue make_queue_with_mode(uint32_t mode, uint32_t flags)
{
    hd_arena arena = must_create(client, &(struct hd_arena_options){.mode = mode});
    return must_make_queue_in(arena, (struct hd_queue_options){.flags = flags});
}

/* Waits once in the call and once in poll, and keeps both messages. */
static void receive_two(struct child *test, void *handle)
{
    hd_queue *end = must_open(must_connect(), *(hd_handle *)handle);

    child_send(test, 0);
    struct hd_message message = must_receive(end);
    struct pollfd readable = {hd_queue_fd(end), POLLIN, 0};
    child_send(test, number_in(&message));
    EXPECT(poll(&readable, 1, 20000) == 1);
    message = must_receive(end);
    child_send(test, number_in(&message));
    pause();
}

static void send_two(struct test_queue queue, struct child *receiver)
{
    child_receive(receiver);
    for (uint64_t number = 1; number <= 2; number++) {
        usleep(10000);
        send_number(queue.end, number);
        ck_assert_uint_eq(child_receive(receiver), number);
    }
}

/* The next daemon must not take the receiver for dead. */
static void expect_both_kept_through_a_restart(struct test_queue queue)
{
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    FAILS(hd_queue_receive(queue.end, 50, &(struct hd_message){0}), ETIMEDOUT);
    ck_assert_uint_eq(queue_info(queue.handle).in_hands, 2);
}

static void expect_both_again(struct test_queue queue)
{
    struct hd_message first = must_receive(queue.end);
    struct hd_message second = must_receive(queue.end);

    EXPECT(number_in(&first) + number_in(&second) == 3);
    EXPECT(first.deliveries == 2 && second.deliveries == 2);
}

static void receive_as_stranger(struct child *test, void *handle)
{
    become_user(STRANGER, (gid_t[]){STRANGER, 0});
    receive_two(test, handle);
}

TEST_WITH(another_user_receives_and_its_death_is_repaired, TEST_ROOT)
{
    struct test_queue queue = make_queue_with_mode(0666, 0);
    struct child receiver = child_start(receive_as_stranger, &queue.handle);

    send_two(queue, &receiver);
    expect_both_kept_through_a_restart(queue);
    child_kill(&receiver);
    expect_both_again(queue);
}

TEST_WITH(another_user_follows_a_broadcast_that_it_may_only_read, TEST_ROOT)
{
    struct test_queue queue = make_queue_with_mode(0644, HD_QUEUE_BROADCAST);
    struct child receiver = child_start(receive_as_stranger, &queue.handle);

    send_two(queue, &receiver);
    child_kill(&receiver);
    EVENTUALLY(queue_info(queue.handle).ends == 1);
}

static int count_queue(void *count, const struct hd_queue_info *info)
{
    (void)info;
    ++*(unsigned *)count;
    return 0;
}

static void try_without_rights(struct child *test, void *context)
{
    const struct test_queue *queues = context;
    unsigned listed = 0;
    hd_queue *end;

    (void)test;
    become_user(STRANGER, (gid_t[]){STRANGER, 0});
    hd_client *stranger = must_connect();
    for (size_t i = 0; i < 2; i++) {
        FAILS(hd_queue_open(stranger, queues[i].handle, &end), EACCES);
        FAILS(hd_queue_create(stranger, queues[i].arena, NULL, &(hd_handle){0}), EACCES);
        FAILS(hd_free(stranger, queues[i].handle), EACCES);
    }
    FAILS(hd_queue_inspect(stranger, queues[1].handle, count_queue, &listed), EACCES);
    FAILS(hd_queue_list(stranger, queues[1].arena, count_queue, &listed), EACCES);
    OK(hd_queue_list(stranger, (hd_arena){0}, count_queue, &listed));
    ck_assert_uint_eq(listed, 1);
}

TEST_WITH(a_work_queue_needs_the_right_to_write_and_a_broadcast_that_to_read, TEST_ROOT | TEST_ONCE)
{
    struct test_queue queues[] = {make_queue_with_mode(0644, 0),
                                  make_queue_with_mode(0600, HD_QUEUE_BROADCAST)};
    struct child stranger = child_start(try_without_rights, queues);

    child_join(&stranger);
    EXPECT(queue_info(queues[0].handle).ends == 1 && queue_info(queues[1].handle).ends == 1);
}

static struct child *outer_test;

static void receive_as_process_1(struct child *parent, void *handle)
{
    (void)parent;
    EXPECT(getpid() == 1);
    receive_two(outer_test, handle);
}

static void receive_in_namespace(struct child *test, void *handle)
{
    outer_test = test;
    EXPECT(unshare(CLONE_NEWPID) == 0);
    struct child inner = child_start(receive_as_process_1, handle);
    child_receive(test);
    child_kill(&inner);
}

TEST_WITH(a_process_in_another_pid_namespace_receives_and_its_death_is_repaired, TEST_ROOT)
{
    struct test_queue queue = make_queue_with_mode(0600, 0);
    struct child outer = child_start(receive_in_namespace, &queue.handle);

    send_two(queue, &outer);
    expect_both_kept_through_a_restart(queue);
    child_send(&outer, 0);
    child_join(&outer);
    expect_both_again(queue);
}

/* ---- With two descriptors in the Welcome, the sign of life is a lock that any close() of the
 * holds file drops. An end comes with a descriptor of that file. ---- */

static bool passes_only_two;
static unsigned cut_messages;

__attribute__((visibility("default"))) ssize_t recvmsg(int fd, struct msghdr *message, int flags)
{
    if (passes_only_two && message->msg_controllen > CMSG_LEN(2 * sizeof(int)))
        message->msg_controllen = CMSG_LEN(2 * sizeof(int));

    ssize_t count = syscall(SYS_recvmsg, fd, message, flags);
    if (passes_only_two && count > 0 && (message->msg_flags & MSG_CTRUNC)) {
        message->msg_flags &= ~MSG_CTRUNC;
        cut_messages++;
    }
    return count;
}

static void receive_behind_relay(struct child *test, void *handle)
{
    passes_only_two = true;
    hd_disconnect(must_connect());
    EXPECT(cut_messages == 1);
    receive_two(test, handle);
}

TEST(an_end_does_not_cost_a_client_behind_an_old_relay_its_sign_of_life)
{
    struct test_queue queue = make_queue_with_mode(0600, 0);
    struct child receiver = child_start(receive_behind_relay, &queue.handle);

    send_two(queue, &receiver);
    expect_both_kept_through_a_restart(queue);
    child_kill(&receiver);
    expect_both_again(queue);
}
