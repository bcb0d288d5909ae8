/* Waiting through hd_queue_fd() and hd_queue_send_fd(), in the program's own event loop. */
#include "shm/queue/pipe.h"
#include "tests/support/queues.h"

#include <poll.h>
#include <sys/epoll.h>
#include <systemd/sd-event.h>

#define PATIENCE_MS 20000
#define QUEUES 40U
#define MESSAGES_EACH 100U

static bool is_readable(int fd, int timeout_ms)
{
    EXPECT(fd >= 0);
    return poll(&(struct pollfd){fd, POLLIN, 0}, 1, timeout_ms) == 1;
}

static void expect_rest(hd_queue *end, int fd)
{
    FAILS(hd_queue_receive(end, 0, &(struct hd_message){0}), EAGAIN);
    EXPECT(!is_readable(fd, 0));
}

TEST_WITH(a_descriptor_is_readable_for_as_long_as_messages_wait, TEST_ONCE)
{
    for (uint32_t flags = 0; flags <= HD_QUEUE_UNBOUNDED; flags++) {
        struct test_queue queue = must_make_queue((struct hd_queue_options){.flags = flags});
        hd_queue *receiver = must_open(client, queue.handle);

        send_number(queue.end, 1);
        int fd = hd_queue_fd(receiver);
        EXPECT(is_readable(fd, 0) && hd_queue_fd(receiver) == fd);
        receive_number(receiver);
        expect_rest(receiver, fd);

        send_number(queue.end, 2);
        send_number(queue.end, 3);
        for (uint64_t number = 2; number <= 3; number++)
            EXPECT(is_readable(fd, 0) && is_readable(fd, 0) && receive_number(receiver) == number);
        expect_rest(receiver, fd);

        OK(hd_queue_mark_end(queue.end));
        for (int looks = 0; looks < 2; looks++) {
            EXPECT(is_readable(fd, 0));
            FAILS(hd_queue_receive(receiver, 0, &(struct hd_message){0}), EPIPE);
        }
    }
}

/* Ends of one queue share a pipe, so none may take another's wake-up. */
TEST_WITH(one_receiver_coming_to_rest_leaves_the_others_readable, TEST_ONCE)
{
    struct test_queue queue =
        must_make_queue((struct hd_queue_options){.flags = HD_QUEUE_BROADCAST});
    hd_queue *quick = must_open(client, queue.handle);
    hd_queue *slow = must_open(client, queue.handle);
    int quick_fd = hd_queue_fd(quick);
    int slow_fd = hd_queue_fd(slow);

    for (uint64_t number = 0; number < 3 * (uint64_t)BELL_PIPE_BYTES; number++) {
        send_number(queue.end, number);
        EXPECT(is_readable(quick_fd, 0) && receive_number(quick) == number);
        expect_rest(quick, quick_fd);
        EXPECT(is_readable(slow_fd, 0));
    }
}

TEST_WITH(a_senders_descriptor_turns_readable_when_there_is_room, TEST_ONCE)
{
    struct hd_arena_options small = {.max_bytes = MIB};
    struct test_queue queue =
        must_make_queue_in(must_create(client, &small), (struct hd_queue_options){.capacity = 1});
    hd_queue *receiver = must_open(client, queue.handle);
    int fd = hd_queue_send_fd(queue.end);
    struct hd_message message = loan_number(queue.end, 2);

    EXPECT(is_readable(fd, 0));
    send_number(queue.end, 1);
    FAILS(hd_queue_send(queue.end, &message, 0), EAGAIN);
    EXPECT(!is_readable(fd, 0));
    receive_number(receiver);
    EXPECT(is_readable(fd, 0));
    OK(hd_queue_send(queue.end, &message, 0));
    receive_number(receiver);

    OK(hd_queue_loan(queue.end, MIB * 3 / 4, &message));
    OK(hd_queue_send(queue.end, &message, 0));
    FAILS(hd_queue_loan_within(queue.end, MIB / 2, 0, &message), EAGAIN);
    EXPECT(!is_readable(fd, 0));
    receive_number(receiver);
    EXPECT(is_readable(fd, 0));
    OK(hd_queue_loan_within(queue.end, MIB / 2, 0, &message));
}

static void hold_one(struct child *parent, void *queue)
{
    must_receive(((struct test_queue *)queue)->end);
    child_send(parent, 0);
    pause();
}

TEST(a_descriptor_outlives_the_daemon_and_reports_a_rescue_and_a_free)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});
    int fd = hd_queue_fd(queue.end);
    hd_client *other = must_connect();

    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    expect_rest(queue.end, fd);
    send_number(must_open(other, queue.handle), 1);
    EXPECT(is_readable(fd, 0));

    struct child holder = child_start(hold_one, &queue);
    child_receive(&holder);
    expect_rest(queue.end, fd);
    child_kill(&holder);
    EXPECT(is_readable(fd, PATIENCE_MS) && receive_number(queue.end) == 1);

    EVENTUALLY(queue_info(queue.handle).ends == 2);
    expect_rest(queue.end, fd);
    OK(hd_free(other, queue.handle));
    EXPECT(is_readable(fd, PATIENCE_MS));
    FAILS(hd_queue_receive(queue.end, 0, &(struct hd_message){0}), ESTALE);
    hd_disconnect(other);
}

/* ---- One thread serves many queues, which are so small that their sender waits too ---- */

static struct served {
    struct test_queue queue;
    uint64_t next_number;
} served[QUEUES];
static uint32_t open_queues;

static void feed_all(struct child *parent, void *context)
{
    (void)parent, (void)context;
    for (uint64_t number = 0; number < MESSAGES_EACH; number++)
        for (size_t i = 0; i < QUEUES; i++)
            send_number(served[i].queue.end, number);
    for (size_t i = 0; i < QUEUES; i++)
        OK(hd_queue_mark_end(served[i].queue.end));
}

static struct child begin_serving(void)
{
    hd_arena arena = must_create(client, NULL);

    for (open_queues = 0; open_queues < QUEUES; open_queues++)
        served[open_queues] =
            (struct served){must_make_queue_in(arena, (struct hd_queue_options){.capacity = 2}), 0};
    return child_start(feed_all, NULL);
}

static int serve_one(struct served *one)
{
    struct hd_message message;

    int r = hd_queue_receive(one->queue.end, 0, &message);
    if (r == 0) {
        EXPECT(number_in(&message) == one->next_number++);
        OK(hd_queue_done(one->queue.end, &message));
    } else if (r != -EAGAIN) {
        EXPECT(r == -EPIPE && one->next_number == MESSAGES_EACH);
        open_queues--;
    }
    return r;
}

static void serve_in_epoll(uint32_t trigger)
{
    struct child sender = begin_serving();
    int set = epoll_create1(EPOLL_CLOEXEC);
    struct epoll_event event;

    for (struct served *one = served; one < served + QUEUES; one++)
        EXPECT(epoll_ctl(set, EPOLL_CTL_ADD, hd_queue_fd(one->queue.end),
                         &(struct epoll_event){EPOLLIN | trigger, {.ptr = one}}) == 0);
    while (open_queues > 0) {
        int r;
        EXPECT(epoll_wait(set, &event, 1, PATIENCE_MS) == 1);
        while ((r = serve_one(event.data.ptr)) == 0 && trigger == EPOLLET)
            continue;
        if (r == -EPIPE)
            hd_queue_close(((struct served *)event.data.ptr)->queue.end);
    }
    close(set);
    child_join(&sender);
}

TEST_WITH(one_thread_serves_many_queues_in_level_triggered_epoll, TEST_ONCE)
{
    serve_in_epoll(0);
}

TEST_WITH(one_thread_serves_many_queues_in_edge_triggered_epoll, TEST_ONCE)
{
    serve_in_epoll(EPOLLET);
}

static int on_readable(sd_event_source *source, int fd, uint32_t events, void *one)
{
    (void)fd, (void)events;
    return serve_one(one) == -EPIPE ? sd_event_source_set_enabled(source, SD_EVENT_OFF) : 0;
}

TEST_WITH(one_thread_serves_many_queues_in_sd_event, TEST_ONCE)
{
    struct child sender = begin_serving();
    sd_event *loop;

    EXPECT(sd_event_new(&loop) >= 0);
    for (struct served *one = served; one < served + QUEUES; one++)
        EXPECT(sd_event_add_io(loop, NULL, hd_queue_fd(one->queue.end), EPOLLIN, on_readable,
                               one) >= 0);
    while (open_queues > 0)
        EXPECT(sd_event_run(loop, (uint64_t)PATIENCE_MS * 1000) > 0);
    sd_event_unref(loop);
    child_join(&sender);
}
