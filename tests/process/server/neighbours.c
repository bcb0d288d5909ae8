/* One client behaves badly. The daemon stays up, with bounded memory, and serves the others. */
#include "shm/shared.h"
#include "tests/support/raw.h"
#include "tests/support/witness.h"

#include <fcntl.h>
#include <handled/value.h>
#include <poll.h>
#include <signal.h>
#include <sys/mman.h>

/* Generous, for the sanitizers' sake: the neighbours here ask for far more. */
#define GROWTH_MAX_BYTES (8 * MIB)

static uint64_t daemon_memory(void)
{
    return witness_process_bytes(test_daemon.pid, "RssAnon");
}

/* The replies are a hundred times the size of the requests. */
static byte_vector many_requests(struct raw *raw)
{
    byte_vector frames = {0};
    for (int i = 0; i < 1000; i++)
        raw_pack(raw, &frames, 0, RAW(METRICS, metrics));
    return frames;
}

/* Until the daemon takes no more, though it serves another client meanwhile. */
static void send_until_stuck(struct raw *raw)
{
    byte_vector frames = many_requests(raw);
    size_t sent = 0;

    for (int idle = 0; idle < 20;) {
        size_t at = sent % frames.count;
        ssize_t count = send(raw->fd, frames.items + at, frames.count - at, MSG_DONTWAIT);
        EXPECT(count > 0 || errno == EAGAIN);
        sent += count > 0 ? count : 0;
        idle = count > 0 ? 0 : idle + 1;
        EXPECT(sent < 4 * MIB);
        status_info(client);
    }
    VECTOR_FREE(&frames);
}

TEST(a_client_that_never_reads_is_paused)
{
    struct raw deaf = raw_open();
    uint64_t memory = daemon_memory();

    send_until_stuck(&deaf);
    witness_service();
    ck_assert_uint_lt(daemon_memory(), memory + GROWTH_MAX_BYTES);
    ck_assert_uint_lt(witness_request_count("metrics"), 1000);

    /* Nothing was dropped, and it is served again when it reads. */
    for (uint64_t i = 0; i < 2000; i++)
        EXPECT(raw_receive(&deaf) && deaf.reply->id == 2 + i % 1000);
    raw_close(&deaf);
    EVENTUALLY(status_info(client).clients == 1);
}

TEST(a_client_that_never_reads_does_not_hold_up_a_stop)
{
    struct raw deaf = raw_open();

    send_until_stuck(&deaf);
    daemon_stop(&test_daemon);
    raw_close(&deaf);
    daemon_start(&test_daemon);
    EVENTUALLY(status_info(client).clients == 1);
}

static void flood(struct child *parent, void *context)
{
    struct raw raw = raw_open();
    byte_vector frames = {0};
    static char replies[1 << 16];

    (void)context;
    for (int i = 0; i < 5000; i++)
        raw_pack(&raw, &frames, 0, RAW(UNWATCH, unwatch, .value = 1));
    child_send(parent, 0);
    for (size_t at = 0;; poll(&(struct pollfd){raw.fd, POLLIN | POLLOUT, 0}, 1, -1)) {
        ssize_t count = send(raw.fd, frames.items + at, frames.count - at, MSG_DONTWAIT);
        at = (at + (count > 0 ? count : 0)) % frames.count;
        recv(raw.fd, replies, sizeof(replies), MSG_DONTWAIT);
    }
}

static int is_starved(void *context, const struct hd_client_info *info)
{
    (void)context;
    return info->id != hd_client_id(client) && info->requests < 50000;
}

TEST(floods_starve_neither_each_other_nor_a_quiet_client)
{
    struct child flooders[3];
    uint64_t memory = daemon_memory();

    for (size_t i = 0; i < COUNT_OF(flooders); i++) {
        flooders[i] = child_start(flood, NULL);
        child_receive(&flooders[i]);
    }
    EVENTUALLY(hd_client_list(client, is_starved, NULL) == 0);
    for (int i = 0; i < 5; i++)
        witness_service();
    ck_assert_uint_lt(daemon_memory(), memory + GROWTH_MAX_BYTES);
    for (size_t i = 0; i < COUNT_OF(flooders); i++)
        child_kill(&flooders[i]);
}

/* Counted in requests, not in time: the daemon finds both waiting when it wakes. */
TEST(a_request_does_not_wait_for_all_of_a_neighbours_backlog)
{
    struct raw greedy = raw_open();
    struct raw modest = raw_open();
    hd_arena arena = must_create(client, NULL);
    byte_vector frames = {0};

    /* After a large frame, the daemon has room to read the whole backlog at once. */
    static uint8_t name[100000];
    raw_call(&greedy, 0, RAW(LOOKUP, lookup, .name = {sizeof(name), name}), EINVAL);
    for (int i = 0; i < 2000; i++)
        raw_pack(&greedy, &frames, arena.raw, RAW(ALLOCATE, allocate, .size = 4096, .count = 1));
    child_stop(&(struct child){test_daemon.pid, -1});
    ck_assert(raw_write(greedy.fd, frames.items, frames.count, NULL));
    raw_send(&modest, 0, RAW_STATUS);
    kill(test_daemon.pid, SIGCONT);
    ck_assert_uint_lt(raw_receive(&modest)->status->requests, 1000);

    VECTOR_FREE(&frames);
    raw_close(&greedy);
    raw_close(&modest);
}

TEST(a_large_job_is_done_in_slices_between_other_requests)
{
    struct raw greedy = raw_open();
    struct raw modest = raw_open();
    hd_arena arena = must_create(client, NULL);
    uint64_t before = status_info(client).reserved_bytes;

    child_stop(&(struct child){test_daemon.pid, -1});
    raw_send(&greedy, arena.raw, RAW(ALLOCATE, allocate, .size = 32 * MIB, .count = 1));
    for (int i = 0; i < 2; i++)
        raw_send(&modest, 0, i == 0 ? RAW(OPEN_EVENTS, open_events) : RAW_STATUS); /* two turns */
    kill(test_daemon.pid, SIGCONT);
    raw_receive(&modest);
    uint64_t meanwhile = raw_receive(&modest)->status->reserved_bytes - before;
    ck_assert(meanwhile > 0 && meanwhile < 16 * MIB);
    ck_assert_uint_eq(raw_receive(&greedy)->n_handles, 1);
    raw_close(&greedy);
    raw_close(&modest);
}

TEST(silent_connections_and_empty_promises_cost_little)
{
    struct raw crowd[300];
    uint32_t promise = FRAME_MAX_BYTES;
    uint64_t memory = witness_process_bytes(test_daemon.pid, "VmData");
    size_t descriptors = count_descriptors(test_daemon.pid);

    for (size_t i = 0; i < COUNT_OF(crowd); i++) {
        crowd[i] = raw_connect();
        EXPECT(i % 2 || raw_write(crowd[i].fd, &promise, sizeof(promise), NULL));
    }
    witness_service();
    ck_assert_uint_lt(witness_process_bytes(test_daemon.pid, "VmData"), memory + GROWTH_MAX_BYTES);
    for (size_t i = 0; i < COUNT_OF(crowd); i++)
        raw_close(&crowd[i]);
    EVENTUALLY(count_descriptors(test_daemon.pid) <= descriptors);
}

TEST(unexpected_descriptors_are_dropped)
{
    struct raw raw = raw_open();
    byte_vector frames = {0};
    int ends[2];

    ck_assert_int_eq(pipe2(ends, O_CLOEXEC), 0);
    for (int i = 0; i < 100; i++) {
        frames.count = 0;
        raw_pack(&raw, &frames, 0, RAW_STATUS);
        EXPECT(raw_write(raw.fd, frames.items, frames.count,
                         &(struct descriptors){2, {ends[1], ends[1]}}));
    }
    for (int i = 0; i < 100; i++)
        EXPECT(raw_receive(&raw)->status);

    /* The pipe ends only when no copy of its writing end is left. */
    close(ends[1]);
    ck_assert_int_eq(poll(&(struct pollfd){ends[0], POLLIN, 0}, 1, 20000), 1);
    close(ends[0]);
    VECTOR_FREE(&frames);
    raw_close(&raw);
}

/* Descriptors in flight count against their sender's limit. */
TEST(a_client_cannot_pile_up_the_daemons_descriptors)
{
    struct raw hoarder = raw_open();
    hd_arena arena = must_create(client, NULL);
    byte_vector frames = {0};
    size_t granted = 0;

    for (int i = 0; i < 100; i++) {
        raw_pack(&hoarder, &frames, arena.raw, RAW(ATTACH, attach));
        raw_pack(&hoarder, &frames, 0, RAW(OPEN_EVENTS, open_events));
    }
    ck_assert(raw_write(hoarder.fd, frames.items, frames.count, NULL));
    EVENTUALLY(witness_request_count("open_events") == 100);
    witness_service();

    for (int i = 0; i < 200; i++) {
        granted += raw_receive(&hoarder)->descriptors;
        EXPECT(hoarder.reply->descriptors > 0 || hoarder.reply->error == EBUSY);
    }
    ck_assert(granted > 0 && granted <= 10);
    ck_assert_uint_eq(raw_call(&hoarder, arena.raw, RAW(ATTACH, attach), 0)->descriptors, 2);
    VECTOR_FREE(&frames);
    raw_close(&hoarder);
}

TEST_WITH(events_that_nobody_takes_do_not_pile_up, TEST_ONCE)
{
    struct raw deaf = raw_open();
    hd_arena arena = must_create(client, NULL);
    hd_handle handles[] = {must_alloc(client, arena, 8), must_alloc(client, arena, 8)};

    raw_call(&deaf, 0, RAW(OPEN_EVENTS, open_events), 0);
    for (uint64_t id = 1; id <= 100; id++) /* the first of these closes the pipe, too */
        raw_call(&deaf, 0, RAW(WATCH, watch, .id = id, .has_name = true, .name = {1, (void *)"n"}),
                 0);
    for (int i = 0; i < 100; i++)
        OK(hd_name_set(client, "n", handles[i % 2], NULL));

    const Wire__Reply *reply = raw_call(&deaf, 0, RAW(TAKE_EVENTS, take_events), 0);
    ck_assert_uint_eq(reply->n_events, SESSION_MAX_EVENTS + 1);
    ck_assert_uint_eq(reply->events[SESSION_MAX_EVENTS]->kind, HD_EVENT_MISSED);
    raw_close(&deaf);
}

TEST_WITH(the_log_is_rate_limited, TEST_ONCE)
{
    uint64_t began = monotonic_ns();

    for (int i = 0; i < 300; i++) {
        struct raw raw = raw_connect();
        raw_write_frame(&raw, "\xff", 1);
        raw_expect_refusal(&raw, EPROTO, "malformed");
    }
    uint64_t intervals = 1 + (monotonic_ns() - began) / (10 * NS_PER_SECOND);
    ck_assert_uint_ge(witness_log_count("malformed frame"), 20);
    ck_assert_uint_le(witness_log_count("malformed frame"), 20 * intervals);
    CONTAINS(daemon_log(&test_daemon), "suppressing");
}

/* ---- Shared memory that a client can write ---- */

static void scribble(int fd, size_t bytes, int round)
{
    static uint8_t noise[2 << 20];

    if (round % 2)
        arc4random_buf(noise, bytes);
    else
        memset(noise, 0xff, bytes);
    ck_assert_int_eq(pwrite(fd, noise, bytes, 0), bytes);
}

/* All that makes the daemon read or write the vandal's files. Any answer will do. */
static void use_arena(struct raw *vandal, uint64_t arena)
{
    Wire__Allocate objects = WIRE__ALLOCATE__INIT;

    objects.size = 64;
    objects.count = 100;
    const Wire__Request requests[] = {
        RAW(REFILL, refill, .key = 1 + vandal->last_id % 3, .objects = &objects),
        RAW(ALLOCATE, allocate, .size = 20000, .count = 2),
        RAW(LIST_ARENAS, list_arenas),
        RAW(LIST_CLIENTS, list_clients),
        RAW(LIST_HOLDS, list_holds),
        RAW(TRIM, trim),
    };
    for (size_t i = 0; i < COUNT_OF(requests); i++) {
        raw_send(vandal, arena, requests[i]);
        ck_assert(raw_receive(vandal)->id == vandal->last_id);
    }
}

static void use_as_bystander(hd_arena bytes, hd_arena values)
{
    hd_handle array;

    OK(hd_free(client, witness_new(client, bytes, 20000)));
    OK(hd_arena_trim(client, bytes));
    ck_assert_uint_eq(arena_info(client, bytes).held_objects, 0);
    OK(hd_value_new_array(client, values, &array));
    OK(hd_release(client, array));
    OK(hd_collect(client, values));
    ck_assert_uint_eq(arena_info(client, values).objects, 0);
    daemon_audit(&test_daemon);
}

TEST(scribbling_and_truncating_harm_only_the_arenas_own_users)
{
    hd_arena bytes = must_create(client, NULL);
    hd_arena values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    hd_handle bystander = witness_new(client, bytes, 64);
    struct raw vandal = raw_open();
    uint64_t arena = raw_call(&vandal, 0, RAW(CREATE_ARENA, create_arena), 0)->handles[0];

    /* So that its holds are read on the bystander's behalf. */
    raw_call(&vandal, bytes.raw, RAW(ATTACH, attach), 0);
    raw_call(&vandal, values.raw, RAW(ATTACH, attach), 0);
    raw_call(&vandal, arena, RAW(ATTACH, attach), 0);
    int data = vandal.descriptors.fds[--vandal.descriptors.count];
    use_arena(&vandal, arena);

    for (int round = 0; round < 4; round++) {
        scribble(data, 2 * MIB, round);
        scribble(vandal.holds, 64 * KIB, round);
        if (round >= 2)
            ck_assert(ftruncate(data, round - 2) == 0 && ftruncate(vandal.holds, round - 2) == 0);
        use_arena(&vandal, arena);
        use_as_bystander(bytes, values);
    }
    scribble(data, 2 * MIB, 1);
    close(data);
    raw_close(&vandal);
    EVENTUALLY(status_info(client).clients == 1 && status_info(client).arenas == 2);
    ck_assert(witness_is_intact(client, bystander));
}

TEST_WITH(scribbled_files_do_not_trouble_a_restart, TEST_ONCE)
{
    struct raw vandal = raw_open();
    hd_arena arena = must_create(client, NULL);

    use_arena(&vandal, arena.raw);
    raw_call(&vandal, arena.raw, RAW(ATTACH, attach), 0);
    scribble(vandal.descriptors.fds[1], 2 * MIB, 1);
    ck_assert_int_eq(ftruncate(vandal.holds, 0), 0);
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);

    ck_assert(status_info(client).clients == 2 && status_info(client).damaged_arenas == 0);
    raw_close(&vandal);
    EVENTUALLY(status_info(client).clients == 1);
    ck_assert(witness_is_intact(client, witness_new(client, arena, 20000)));
}

static void expect_read_only(int fd)
{
    ck_assert(pwrite(fd, "x", 1, 0) < 0 && ftruncate(fd, 0) < 0);
    ck_assert_int_lt(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, PAGE_BYTES), 0);
    ck_assert(mmap(NULL, PAGE_BYTES, PROT_WRITE, MAP_SHARED, fd, 0) == MAP_FAILED);
}

TEST_WITH(what_the_daemon_relies_on_cannot_be_written_through_its_descriptor, TEST_ONCE)
{
    hd_arena bytes = must_create(client, NULL);
    hd_arena values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    struct raw raw = raw_connect();

    raw_call(&raw, 0, RAW_HELLO, 0);
    expect_read_only(raw.descriptors.fds[0]);
    raw_call(&raw, bytes.raw, RAW(ATTACH, attach), 0);
    expect_read_only(raw.descriptors.fds[0]);
    raw_call(&raw, values.raw, RAW(ATTACH, attach), 0);
    expect_read_only(raw.descriptors.fds[0]);
    expect_read_only(raw.descriptors.fds[1]);
    raw_close(&raw);
}
