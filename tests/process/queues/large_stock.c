/* Large buffers from stock, for HD_ALLOC_UNZEROED and for loans. */
#include "shm/limits.h"
#include "shm/size_class.h"
#include "tests/support/queues.h"
#include "tests/support/witness.h"

#define BUFFER_BYTES (100 * KIB)
#define BUFFERS 2000U

static hd_handle alloc_unzeroed(hd_client *connection, hd_arena arena, size_t size)
{
    hd_handle handle;
    size_t found = 0;

    OK(hd_alloc_with(connection, arena, size, 1,
                     &(struct hd_alloc_options){.flags = HD_ALLOC_UNZEROED}, &handle));
    OK(hd_size(connection, handle, &found));
    EXPECT(found == size);
    return handle;
}

static uint64_t count_requests_for_room(void)
{
    return witness_request_count("allocate") + witness_request_count("refill");
}

TEST_WITH(large_buffers_need_no_request_each_and_warm_ones_are_used_again, TEST_ONCE)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});
    struct hd_message message;

    for (int takes_loans = 0; takes_loans <= 1; takes_loans++) {
        uint64_t requests = count_requests_for_room();
        uint32_t warm = 0;

        for (uint32_t i = 0; i < BUFFERS; i++) {
            if (takes_loans)
                OK(hd_queue_loan(queue.end, BUFFER_BYTES, &message));
            else
                message.handle = alloc_unzeroed(client, queue.arena, BUFFER_BYTES);
            char *bytes = hd_deref(client, message.handle);
            warm += bytes[0] == 'a' + takes_loans;
            bytes[0] = (char)('a' + takes_loans);
            OK(takes_loans ? hd_queue_done(queue.end, &message)
                           : hd_free_later(client, message.handle));
        }
        ck_assert_uint_lt(count_requests_for_room() - requests, BUFFERS / 10);
        ck_assert_uint_gt(warm, BUFFERS * 3 / 4);
    }
}

static void churn(hd_client *connection, hd_arena arena, size_t size, uint32_t count)
{
    while (count-- > 0)
        OK(hd_free_later(connection, alloc_unzeroed(connection, arena, size)));
    OK(hd_flush(connection));
}

TEST_WITH(large_stock_is_bounded_in_bytes, TEST_ONCE)
{
    hd_arena roomy[7];
    hd_arena small = must_create(client, &(struct hd_arena_options){.max_bytes = 16 * MIB});
    uint64_t most = 0;

    churn(client, small, BUFFER_BYTES, 100);
    ck_assert_uint_le(arena_info(client, small).stock_bytes, 16 * MIB / STOCK_HEADROOM_SHARE);

    /* Each of these sizes has a stock of its own in each arena, and each stays in use. */
    for (size_t i = 0; i < COUNT_OF(roomy); i++)
        roomy[i] = must_create(client, &(struct hd_arena_options){.max_bytes = 8 * GIB});
    for (int round = 0; round < 8; round++) {
        uint64_t total = 0;
        for (size_t i = 0; i < COUNT_OF(roomy); i++)
            for (size_t size = 288 * KIB; size <= 512 * KIB; size += 32 * KIB)
                churn(client, roomy[i], size, 1);
        for (size_t i = 0; i < COUNT_OF(roomy); i++)
            total += arena_info(client, roomy[i]).stock_bytes;
        most = max_u64(most, total);
    }
    ck_assert_uint_gt(most, SESSION_LARGE_STOCK_MAX_BYTES / 2);
    ck_assert_uint_le(most, SESSION_LARGE_STOCK_MAX_BYTES);
}

TEST_WITH(large_stock_gives_way_to_an_object_that_needs_its_room, TEST_ONCE)
{
    hd_arena arena = must_create(client, &(struct hd_arena_options){.max_bytes = 16 * MIB});

    do
        churn(client, arena, BUFFER_BYTES, 10);
    while (arena_info(client, arena).stock_bytes == 0);
    must_alloc(client, arena, 16 * MIB);
}

static void keep_one_buffer(struct child *parent, void *context)
{
    hd_arena arena = *(hd_arena *)context;
    hd_client *connection = must_connect();

    churn(connection, arena, BUFFER_BYTES, 100);
    hd_handle kept = alloc_unzeroed(connection, arena, BUFFER_BYTES);
    memset(hd_deref(connection, kept), 'k', BUFFER_BYTES);
    child_send(parent, kept);
    pause();
}

TEST(a_dead_clients_large_stock_is_freed_and_what_it_issued_stays)
{
    hd_arena arena = must_create(client, NULL);

    for (int daemon_is_down = 0; daemon_is_down <= 1; daemon_is_down++) {
        struct child child = child_start(keep_one_buffer, &arena);
        hd_handle kept = child_receive(&child);
        size_t size = 0;

        ck_assert_uint_ge(arena_info(client, arena).stock_bytes, BUFFER_BYTES);
        if (daemon_is_down)
            daemon_kill(&test_daemon);
        child_kill(&child);
        if (daemon_is_down)
            daemon_start(&test_daemon);
        EVENTUALLY(arena_info(client, arena).stock_bytes == 0);
        ck_assert_uint_eq(arena_info(client, arena).objects, 1);
        OK(hd_size(client, kept, &size));
        EXPECT(size == BUFFER_BYTES && ((char *)hd_deref(client, kept))[size - 1] == 'k');
        OK(hd_free(client, kept));
    }
}

TEST_WITH(ordinary_objects_are_zeroed_among_unzeroed_ones, TEST_ONCE)
{
    const size_t sizes[] = {24, 4096, SMALL_MAX_BYTES + 1, BUFFER_BYTES, 128 * KIB};
    hd_arena arena = must_create(client, NULL);

    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        for (int round = 0; round < 60; round++) {
            hd_handle dirty = alloc_unzeroed(client, arena, sizes[i]);
            memset(hd_deref(client, dirty), 0xff, sizes[i]);
            OK(hd_free(client, dirty));
            OK(hd_free(client, witness_new(client, arena, sizes[i])));
        }
    }
}
