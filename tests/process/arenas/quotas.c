/* What one user may take, over all their connections. */
#include "tests/support/harness.h"

#define WITH_QUOTA (TEST_ROOT | TEST_NO_DAEMON)

enum {
    ALICE = 61001,
    BOB,
};

static hd_client *connections[8];
static size_t connection_count;

/* The kernel notes the effective user id at the moment of connecting. */
static int try_connect_as(uid_t uid, hd_client **out)
{
    ck_assert_int_eq(seteuid(uid), 0);
    int r = hd_connect(NULL, out);
    ck_assert_int_eq(seteuid(0), 0);
    return r;
}

static hd_client *connect_as(uid_t uid)
{
    OK(try_connect_as(uid, &connections[connection_count]));
    return connections[connection_count++];
}

static void disconnect_last(size_t count)
{
    while (count-- > 0)
        hd_disconnect(connections[--connection_count]);
    EVENTUALLY(status_info(client).clients == connection_count + 1);
}

static void start_with(const char *option)
{
    test_daemon.arguments[0] = option;
    test_start();
}

static uint64_t fill(hd_client *connection, hd_arena arena, size_t size)
{
    uint64_t bytes = 0;

    for (hd_handle handle; hd_alloc(connection, arena, size, &handle) == 0;)
        bytes += size;
    FAILS(hd_last_code(), EDQUOT);
    ERROR_SAYS("--user-bytes");
    return bytes;
}

TEST_WITH(the_byte_quota_holds_across_connections_and_is_refunded, WITH_QUOTA)
{
    start_with("--user-bytes=4M");
    hd_client *first = connect_as(ALICE);
    hd_client *second = connect_as(ALICE);
    hd_client *bob = connect_as(BOB);
    hd_arena arena = must_create(second, NULL);
    hd_handle large = must_alloc(first, must_create(first, NULL), 3 * MIB);

    uint64_t bytes = fill(second, arena, 1024);
    ck_assert(bytes > MIB / 2 && bytes < MIB);
    must_alloc(bob, must_create(bob, NULL), 3 * MIB);
    must_alloc(client, must_create(client, NULL), 8 * MIB);

    OK(hd_free(first, large));
    must_alloc(second, arena, 2 * MIB);
    disconnect_last(3);
}

TEST_WITH(bytes_are_charged_to_the_arenas_owner, WITH_QUOTA | TEST_ONCE)
{
    hd_handle handle;

    start_with("--user-bytes=4M");
    hd_client *alice = connect_as(ALICE);
    hd_client *bob = connect_as(BOB);
    hd_arena shared = must_create(alice, &(struct hd_arena_options){.mode = 0666});
    hd_arena alices = must_create(alice, NULL);
    hd_arena bobs = must_create(bob, NULL);

    must_alloc(bob, shared, 3 * MIB);
    FAILS(hd_alloc(alice, alices, 2 * MIB, &handle), EDQUOT);
    OK(hd_arena_chown(client, shared, BOB, HD_UNCHANGED));
    must_alloc(alice, alices, 2 * MIB);
    FAILS(hd_alloc(bob, bobs, 2 * MIB, &handle), EDQUOT);
    disconnect_last(2);
}

TEST_WITH(the_arena_quota_holds_across_connections_and_is_refunded, WITH_QUOTA)
{
    hd_arena arena;

    start_with("--user-arenas=2");
    hd_client *first = connect_as(ALICE);
    hd_arena own = must_create(first, NULL);
    must_create(connect_as(BOB), NULL);
    must_create(connect_as(ALICE), NULL);
    FAILS(hd_arena_create(first, NULL, &arena), EDQUOT);
    ERROR_SAYS("--user-arenas");

    OK(hd_arena_destroy(first, own));
    must_create(first, NULL);
    disconnect_last(1);
    EVENTUALLY(hd_arena_create(first, NULL, &arena) == 0);
    disconnect_last(2);
}

TEST_WITH(each_further_segment_counts_as_an_arena, WITH_QUOTA | TEST_ONCE)
{
    static hd_handle segment[65535];

    start_with("--user-arenas=1");
    hd_client *alice = connect_as(ALICE);
    hd_arena arena = must_create(alice, NULL);
    OK(hd_alloc_many(alice, arena, 1, COUNT_OF(segment), segment));
    FAILS(hd_alloc(alice, arena, 1, segment), EDQUOT);
    disconnect_last(1);
}

TEST_WITH(the_connection_quota_is_each_users_own, WITH_QUOTA)
{
    hd_client *refused;

    start_with("--user-connections=2");
    connect_as(0);
    connect_as(0);
    connect_as(ALICE);
    connect_as(BOB);
    connect_as(ALICE);
    for (int i = 0; i < 40; i++)
        FAILS(try_connect_as(ALICE, &refused), EDQUOT);
    ERROR_SAYS("connections");
    disconnect_last(1);
    connect_as(ALICE);
    connect_as(BOB);
    disconnect_last(6);
}

TEST_WITH(the_name_quota_holds_across_connections_and_is_refunded, WITH_QUOTA)
{
    start_with("--user-names=2");
    hd_client *first = connect_as(ALICE);
    hd_client *second = connect_as(ALICE);
    hd_arena arena = must_create(client, &(struct hd_arena_options){.mode = 0666});
    hd_handle one = must_alloc(client, arena, 8);
    hd_handle two = must_alloc(client, arena, 8);

    OK(hd_name_bind(first, "a", one));
    OK(hd_name_bind(second, "b", one));
    FAILS(hd_name_bind(first, "c", one), EDQUOT);
    ERROR_SAYS("--user-names");
    OK(hd_name_set(first, "b", two, NULL));
    OK(hd_name_bind(connect_as(BOB), "bob's", one));

    OK(hd_name_unbind(second, "a", NULL));
    OK(hd_name_bind(first, "c", one));
    OK(hd_free(client, two));
    OK(hd_name_bind(first, "d", one));
    FAILS(hd_name_bind(second, "e", one), EDQUOT);
    disconnect_last(3);
}

TEST_WITH(what_a_user_left_behind_still_counts_after_a_restart, WITH_QUOTA | TEST_ONCE)
{
    hd_arena arena;
    hd_handle handle;

    test_daemon.arguments[1] = "--user-arenas=1";
    test_daemon.arguments[2] = "--user-names=1";
    start_with("--user-bytes=4M");
    hd_client *alice = connect_as(ALICE);
    hd_arena kept = must_create(alice, &(struct hd_arena_options){.flags = HD_ARENA_PERSISTENT});
    hd_handle large = must_alloc(alice, kept, 3 * MIB);
    OK(hd_name_bind(alice, "large", large));
    disconnect_last(1);

    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    alice = connect_as(ALICE);
    FAILS(hd_alloc(alice, kept, 2 * MIB, &handle), EDQUOT);
    FAILS(hd_arena_create(alice, NULL, &arena), EDQUOT);
    FAILS(hd_name_bind(alice, "again", large), EDQUOT);
    OK(hd_arena_destroy(alice, kept));
    OK(hd_name_bind(alice, "again", must_alloc(alice, must_create(alice, NULL), 3 * MIB)));
    disconnect_last(1);
}

TEST_WITH(by_default_a_greedy_user_leaves_room_for_the_rest, WITH_QUOTA | TEST_ONCE)
{
    hd_arena arena;

    start_with("--max-bytes=32M");
    hd_client *alice = connect_as(ALICE);
    ck_assert_uint_le(fill(alice, must_create(alice, NULL), 64 * KIB), 8 * MIB);
    while (hd_arena_create(alice, NULL, &arena) == 0)
        continue;
    FAILS(hd_last_code(), EDQUOT);

    hd_client *bob = connect_as(BOB);
    must_alloc(bob, must_create(bob, NULL), 7 * MIB);
    disconnect_last(2);
}
