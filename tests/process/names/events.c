/* Watches, and the descriptor that their events come through. */
#include "tests/support/holding.h"

#include "shm/limits.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/epoll.h>

static hd_arena arena;

static hd_handle new_object(void)
{
    if (arena.raw == 0)
        arena = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_PERSISTENT});
    return must_alloc(client, arena, 8);
}

static bool is_readable(void)
{
    return poll(&(struct pollfd){hd_event_fd(client), POLLIN, 0}, 1, 0) == 1;
}

static struct hd_event expect_event(uint32_t kind, uint64_t watch, hd_handle handle)
{
    struct hd_event event = await_event(client);

    ck_assert_uint_eq(event.kind, kind);
    ck_assert_uint_eq(event.watch, watch);
    ck_assert_uint_eq(event.handle, handle);
    return event;
}

/* Events keep their order, so a new one that comes next shows that there was no other. */
static void expect_no_more(void)
{
    struct hd_event event;
    uint64_t watch;

    OK(hd_watch_handle(client, HD_NULL, &watch));
    expect_event(HD_EVENT_STALE, watch, HD_NULL);
    FAILS(hd_event_next(client, &event), EAGAIN);
    EXPECT(!is_readable());
}

TEST(a_name_watch_reports_each_change_in_order)
{
    hd_client *other = must_connect();
    hd_handle first = new_object(), second = new_object();
    uint64_t watch;

    OK(hd_watch_name(client, "frame", &watch));
    EXPECT(!is_readable());
    OK(hd_name_bind(other, "frame", first));
    OK(hd_name_bind(other, "unwatched", first));
    OK(hd_name_set(other, "frame", first, NULL));
    OK(hd_name_set(other, "frame", second, NULL));
    OK(hd_name_unbind(other, "frame", NULL));
    OK(hd_name_bind(other, "frame", first));
    OK(hd_free(other, first));
    hd_disconnect(other);

    const hd_handle changes[] = {first, second, HD_NULL, first, HD_NULL};
    for (size_t i = 0; i < COUNT_OF(changes); i++) {
        struct hd_event event = expect_event(HD_EVENT_NAME, watch, changes[i]);
        ck_assert_str_eq(event.name, "frame");
    }
    expect_no_more();
}

TEST(a_handle_watch_fires_once_however_the_handle_goes)
{
    hd_client *owner = must_connect();
    hd_handle handles[] = {new_object(), new_object(), new_object()};
    uint64_t watches[COUNT_OF(handles)], late;

    for (size_t i = 0; i < COUNT_OF(handles); i++)
        OK(hd_watch_handle(client, handles[i], &watches[i]));
    free_elsewhere(handles[0]);
    expect_event(HD_EVENT_STALE, watches[0], handles[0]);
    OK(hd_adopt(owner, handles[1]));
    hd_disconnect(owner);
    expect_event(HD_EVENT_STALE, watches[1], handles[1]);
    destroy_elsewhere(arena);
    expect_event(HD_EVENT_STALE, watches[2], handles[2]);

    FAILS(hd_unwatch(client, watches[0]), ENOENT);
    OK(hd_watch_handle(client, handles[0], &late));
    expect_event(HD_EVENT_STALE, late, handles[0]);
    expect_no_more();
}

TEST_WITH(unwatching_drops_even_events_that_are_queued, TEST_ONCE)
{
    hd_handle handle = new_object();
    uint64_t dropped, kept;

    OK(hd_watch_name(client, "frame", &dropped));
    OK(hd_watch_name(client, "frame", &kept));
    OK(hd_name_bind(client, "frame", handle));
    OK(hd_unwatch(client, dropped));
    FAILS(hd_unwatch(client, dropped), ENOENT);
    FAILS(hd_unwatch(client, 0), ENOENT);
    expect_event(HD_EVENT_NAME, kept, handle);
    expect_no_more();
}

TEST(the_descriptor_fits_an_edge_triggered_epoll_set)
{
    CLEANUP(close_fd) int set = epoll_create1(EPOLL_CLOEXEC);
    struct epoll_event ready = {.events = EPOLLIN | EPOLLET};
    struct hd_event event;

    EXPECT(fcntl(hd_event_fd(client), F_GETFD) == FD_CLOEXEC);
    EXPECT(epoll_ctl(set, EPOLL_CTL_ADD, hd_event_fd(client), &ready) == 0);
    OK(hd_watch_name(client, "frame", NULL));
    for (int round = 0; round < 20; round++) {
        hd_handle last = HD_NULL, seen = HD_NULL;
        for (int i = 0; i <= round % 3; i++)
            OK(hd_name_set(client, "frame", last = new_object(), NULL));
        while (seen != last) {
            EXPECT(epoll_wait(set, &ready, 1, 20000) == 1);
            while (hd_event_next(client, &event) == 0)
                seen = event.handle;
        }
    }
}

TEST(a_client_that_does_not_read_learns_that_it_missed_some_and_catches_up)
{
    hd_handle pair[] = {new_object(), new_object()}, last = new_object(), freed = new_object();
    uint64_t name_watch, handle_watch;
    size_t queued = 0;

    OK(hd_watch_name(client, "frame", &name_watch));
    OK(hd_watch_handle(client, freed, &handle_watch));
    for (size_t i = 0; i < 2 * SESSION_MAX_EVENTS; i++)
        OK(hd_name_set(client, "frame", pair[i % 2], NULL));
    OK(hd_name_set(client, "frame", last, NULL));
    OK(hd_free(client, freed));

    for (struct hd_event event; (event = await_event(client)).kind != HD_EVENT_MISSED; queued++)
        EXPECT(event.handle == pair[queued % 2]);
    ck_assert_uint_eq(queued, SESSION_MAX_EVENTS);
    struct hd_event a = await_event(client), b = await_event(client);
    ck_assert_uint_eq((a.watch == name_watch ? a : b).handle, last);
    ck_assert_uint_eq((a.watch == handle_watch ? a : b).handle, freed);
    expect_no_more();
}

TEST(watches_and_the_descriptor_survive_a_restart)
{
    hd_handle handle = new_object(), watched = new_object();
    uint64_t name_watch, handle_watch;
    int fd = hd_event_fd(client);

    OK(hd_name_bind(client, "unchanged", handle));
    OK(hd_watch_name(client, "unchanged", NULL));
    OK(hd_watch_name(client, "frame", &name_watch));
    OK(hd_watch_handle(client, watched, &handle_watch));
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    hd_client *other = must_connect();
    OK(hd_name_bind(other, "frame", handle));

    expect_event(HD_EVENT_MISSED, 0, HD_NULL);
    expect_event(HD_EVENT_NAME, name_watch, handle);
    OK(hd_free(other, watched));
    expect_event(HD_EVENT_STALE, handle_watch, watched);
    ck_assert_int_eq(hd_event_fd(client), fd);
    expect_no_more();
    hd_disconnect(other);
}

TEST(an_event_loop_does_not_wait_for_a_daemon_that_rang_and_died)
{
    hd_handle handle = new_object();
    struct hd_event event;
    uint64_t watch;

    OK(hd_watch_name(client, "frame", &watch));
    OK(hd_name_bind(client, "frame", handle));
    EVENTUALLY(is_readable());
    daemon_kill(&test_daemon);
    expect_event(HD_EVENT_MISSED, 0, HD_NULL);
    FAILS(hd_event_next(client, &event), EAGAIN);
    FAILS(hd_event_next(client, &event), EAGAIN);

    daemon_start(&test_daemon);
    expect_event(HD_EVENT_NAME, watch, handle);
    expect_no_more();
}

static void take_events_in_child(struct child *parent, void *inherited)
{
    (void)parent;
    FAILS(hd_unwatch(client, *(uint64_t *)inherited), ENOENT);
    expect_no_more();
}

TEST_WITH(a_forked_child_takes_none_of_its_parents_events, TEST_ONCE)
{
    hd_handle handle = new_object();
    uint64_t watch;

    OK(hd_watch_name(client, "frame", &watch));
    OK(hd_name_bind(client, "frame", handle));
    struct child child = child_start(take_events_in_child, &watch);
    child_join(&child);
    expect_event(HD_EVENT_NAME, watch, handle);
}

TEST_WITH(past_the_limit_a_watch_is_refused, TEST_ONCE)
{
    hd_handle handle = new_object();
    uint64_t watch;

    for (size_t i = 0; i < SESSION_MAX_WATCHES; i++)
        OK(hd_watch_handle(client, handle, &watch));
    FAILS(hd_watch_name(client, "one more", NULL), EDQUOT);
    ERROR_SAYS("16384 watches");
    OK(hd_unwatch(client, watch));
    OK(hd_watch_name(client, "one more", NULL));
}
