/* A handle is issued once, goes stale everywhere, and is safe to pass whatever its bits. */
#include "shm/handle.h"
#include "shm/support/vector.h"
#include "tests/support/harness.h"
#include "tests/support/observer.h"

#include <fcntl.h>
#include <handled/value.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

static void start_with_ids(const char *ids, const char *first_generation)
{
    setenv("HANDLED_TEST_IDS", ids, 1);
    setenv("HANDLED_TEST_FIRST_GENERATION", first_generation, 1);
    test_start();
}

/* The trim makes the slot reusable now rather than soon. */
static void free_for_reuse(hd_arena arena, hd_handle handle)
{
    OK(hd_free(client, handle));
    OK(hd_arena_trim(client, arena));
}

TEST(a_handle_is_generation_then_id_then_slot)
{
    hd_arena arena = must_create(client, NULL);
    uint64_t id = hd_arena_id(arena);
    hd_handle first = must_alloc(client, arena, 8);

    ck_assert_uint_ge(id, 1);
    ck_assert_uint_eq(first, 1ULL << 32 | id << 16);
    ck_assert_uint_eq(must_alloc(client, arena, 8), first + 1);
    free_for_reuse(arena, first);
    ck_assert_uint_eq(must_alloc(client, arena, 8), 2ULL << 32 | id << 16);
}

TEST(a_handle_is_stale_in_every_process_when_the_call_returns)
{
    struct child observer = observer_start();

    for (int round = 0; round < 20; round++) {
        hd_arena arena = must_create(client, NULL);
        hd_handle freed = witness_new(client, arena, 100);
        hd_handle kept = witness_new(client, arena, 100);
        EXPECT(observer_sees_intact(&observer, freed));

        OK(hd_free(client, freed));
        EXPECT(observer_size(&observer, freed) == -ESTALE && !hd_deref(client, freed));
        EXPECT(observer_sees_intact(&observer, kept));

        OK(hd_arena_destroy(client, arena));
        EXPECT(observer_size(&observer, kept) == -ESTALE && !hd_deref(client, kept));
    }
    child_kill(&observer);
}

TEST(a_second_free_leaves_the_slots_next_object_alone)
{
    hd_arena arena = must_create(client, NULL);
    hd_handle old = must_alloc(client, arena, 8);
    free_for_reuse(arena, old);
    hd_handle next = witness_new(client, arena, 8);
    ck_assert_uint_eq((uint32_t)next, (uint32_t)old);

    OK(hd_free(client, old));
    OK(hd_free(client, HD_NULL));
    OK(hd_free_many(client, (hd_handle[]){old, HD_NULL, old}, 3));
    OK(hd_free_later(client, old));
    OK(hd_flush(client));
    ck_assert(witness_is_intact(client, next) && !hd_deref(client, old));
}

static int compare_handles(const void *left, const void *right)
{
    hd_handle a = *(const hd_handle *)left;
    hd_handle b = *(const hd_handle *)right;
    return (a > b) - (a < b);
}

static void expect_distinct_and_stale(u64_vector *issued)
{
    qsort(issued->items, issued->count, sizeof(hd_handle), compare_handles);
    for (size_t i = 0; i < issued->count; i++) {
        EXPECT(i == 0 || issued->items[i] != issued->items[i - 1]);
        EXPECT(!hd_deref(client, issued->items[i]));
    }
}

static void churn(hd_arena arena, int count, u64_vector *issued)
{
    for (int i = 0; i < count; i++) {
        hd_handle handle = must_alloc(client, arena, 24);
        EXPECT(VECTOR_PUSH(issued, handle));
        if (i % 3 == 0)
            free_for_reuse(arena, handle);
    }
}

TEST_WITH(no_handle_is_issued_twice_across_slots_ids_and_restarts, TEST_NO_DAEMON)
{
    u64_vector issued = {0};

    start_with_ids("1", "1");
    for (int round = 0; round < 40; round++) {
        hd_arena arena = must_create(client, NULL);
        EXPECT(hd_arena_id(arena) == 1 && VECTOR_PUSH(&issued, arena.raw));
        churn(arena, round % 7 * 4, &issued);
        if (round % 10 == 4) {
            daemon_kill(&test_daemon);
            daemon_start(&test_daemon);
            churn(arena, 10, &issued);
        }
        OK(hd_arena_destroy(client, arena));
        if (round % 10 == 9) {
            daemon_kill(&test_daemon);
            daemon_start(&test_daemon);
        }
    }
    OK(hd_alloc_many(client, must_create(client, NULL), 24, 100, (hd_handle[100]){0}));
    expect_distinct_and_stale(&issued);
    VECTOR_FREE(&issued);
}

TEST_WITH(a_slot_whose_generations_are_used_up_is_retired, TEST_NO_DAEMON)
{
    const uint32_t first = UINT32_MAX - 3;
    struct child observer;

    start_with_ids("4", "0xfffffffc");
    observer = observer_start();
    hd_arena arena = must_create(client, NULL);
    for (uint32_t i = 0; i < 12; i++) {
        hd_handle handle = witness_new(client, arena, 8);
        ck_assert_uint_eq(handle, handle_make(first + i % 3, hd_arena_id(arena), i / 3));
        ck_assert(observer_sees_intact(&observer, handle));
        free_for_reuse(arena, handle);
        ck_assert_int_eq(observer_size(&observer, handle), -ESTALE);
        ck_assert_int_eq(observer_size(&observer, handle + (1ULL << 32)), -ESTALE);
        if (i == 5) {
            daemon_kill(&test_daemon);
            daemon_start(&test_daemon);
        }
    }
    child_kill(&observer);
}

TEST_WITH(an_id_whose_generations_are_used_up_is_retired, TEST_NO_DAEMON)
{
    u64_vector issued = {0};
    hd_arena arena;

    start_with_ids("2", "0xfffffffc");
    while (hd_arena_create(client, NULL, &arena) == 0) {
        EXPECT(issued.count < 12 && VECTOR_PUSH(&issued, arena.raw));
        EXPECT(VECTOR_PUSH(&issued, must_alloc(client, arena, 8)));
        OK(hd_arena_destroy(client, arena));
    }
    ERROR_SAYS("retired");
    ck_assert_uint_eq(issued.count, 12);
    expect_distinct_and_stale(&issued);
    VECTOR_FREE(&issued);

    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    FAILS(hd_arena_create(client, NULL, &arena), ENOSPC);
}

TEST_WITH(ids_run_out_cleanly_and_come_back, TEST_NO_DAEMON)
{
    static hd_handle segment[65535];
    hd_arena spare;

    start_with_ids("2", "1");
    hd_arena growing = must_create(client, NULL);
    hd_arena other = must_create(client, NULL);
    FAILS(hd_arena_create(client, NULL, &spare), ENOSPC);
    ERROR_SAYS("arena ids");

    /* A second segment needs an id too. */
    OK(hd_alloc_many(client, growing, 1, COUNT_OF(segment), segment));
    FAILS(hd_alloc(client, growing, 1, segment), ENOSPC);
    hd_handle old = must_alloc(client, other, 1);
    OK(hd_arena_destroy(client, other));
    hd_handle beyond = must_alloc(client, growing, 1);
    ck_assert_uint_eq((uint32_t)beyond, (uint32_t)old);
    ck_assert(hd_deref(client, beyond) && !hd_deref(client, old));

    OK(hd_arena_destroy(client, growing));
    must_create(client, NULL);
    must_create(client, NULL);
}

TEST_WITH(a_stale_arena_never_hits_the_next_user_of_its_id, TEST_NO_DAEMON)
{
    hd_handle handle = HD_NULL;

    start_with_ids("1", "1");
    hd_arena old = must_create(client, NULL);
    OK(hd_arena_destroy(client, old));
    hd_arena next = must_create(client, NULL);
    hd_handle object = witness_new(client, next, 8);
    ck_assert_uint_eq(hd_arena_id(next), hd_arena_id(old));

    OK(hd_arena_destroy(client, old));
    FAILS(hd_alloc(client, old, 8, &handle), ESTALE);
    FAILS(hd_arena_next(client, old, &handle), ESTALE);
    FAILS(hd_arena_chmod(client, old, 0666), ESTALE);
    FAILS(hd_arena_trim(client, old), ESTALE);
    ck_assert_ptr_null(hd_deref_in(client, old, object));
    ck_assert(witness_is_intact(client, object));
}

static void expect_state(hd_handle handle, enum hd_state state, const char *name)
{
    hd_client *newcomer = must_connect();
    ck_assert_int_eq(state_of(client, handle), state);
    ck_assert_int_eq(state_of(newcomer, handle), state);
    ck_assert_str_eq(hd_state_name(state), name);
    hd_disconnect(newcomer);
}

TEST_WITH(explain_follows_a_handle_through_its_life, TEST_NO_DAEMON | TEST_ONCE)
{
    start_with_ids("1", "1");
    hd_arena arena = must_create(client, NULL);
    hd_handle handle = must_alloc(client, arena, 8);

    expect_state(HD_NULL, HD_STATE_NULL, "null");
    expect_state(handle, HD_STATE_LIVE, "live");
    expect_state(handle + 1, HD_STATE_NEVER_ISSUED, "never issued");
    expect_state(handle + 60000, HD_STATE_NEVER_ISSUED, "never issued");
    expect_state(handle + (1ULL << 32), HD_STATE_NEVER_ISSUED, "never issued");
    free_for_reuse(arena, handle);
    expect_state(handle, HD_STATE_FREED, "freed");
    hd_handle next = must_alloc(client, arena, 8);
    expect_state(handle, HD_STATE_SLOT_REUSED, "slot reused");
    OK(hd_arena_destroy(client, arena));
    expect_state(next, HD_STATE_ARENA_DESTROYED, "arena destroyed");
    must_alloc(client, must_create(client, NULL), 8);
    expect_state(next, HD_STATE_ARENA_DESTROYED, "arena destroyed");
    ck_assert_str_eq(hd_state_name((enum hd_state)99), "unknown");
}

/* ---- Wild values ---- */

static int never_visited(void *context, const struct hd_object_info *info)
{
    (void)context;
    ck_abort_msg("visited " HANDLE_FORMAT, info->handle);
    return 0;
}

static void pass_as_handle(hd_arena arena, hd_handle wild)
{
    hd_handle handle = wild;
    uint64_t number;
    size_t size;
    void *bytes;
    enum hd_type type;
    HD_SCOPE(scope, client);

    EXPECT(!hd_deref(client, wild) && hd_deref_many(client, &wild, 1, &bytes) == 0);
    EXPECT(!hd_deref_in(client, arena, wild) && !hd_deref_as(client, wild, "type", 0));
    EXPECT(!hd_pin(&scope, wild) && !hd_is_foreign(client, wild));
    EXPECT(state_of(client, wild) != HD_STATE_LIVE);
    FAILS(hd_size(client, wild, &size), ESTALE);
    FAILS(hd_read(client, wild, 0, &number, 1), ESTALE);
    FAILS(hd_writable(client, wild), ESTALE);
    FAILS(hd_arena_of(client, wild, &(hd_arena){0}), ESTALE);
    FAILS(hd_object_inspect(client, wild, never_visited, NULL), ESTALE);
    FAILS(hd_foreign_resolve(client, wild, &number), ESTALE);
    FAILS(hd_retain(client, wild, NULL), ESTALE);
    FAILS(hd_release(client, wild), EINVAL);
    FAILS(hd_value_type(client, wild, &type), ESTALE);
    EXPECT(hd_value_append(client, wild, wild) < 0);
    FAILS(hd_clone(client, wild, &number), ESTALE);
    FAILS(hd_adopt(client, wild), ESTALE);
    FAILS(hd_disown(client, wild), ESTALE);
    EXPECT(hd_name_bind(client, "wild", wild) < 0);
    OK(hd_free(client, wild));
    OK(hd_free_later(client, wild));
    EXPECT(hd_arena_next(client, arena, &handle) < 0 || hd_deref(client, handle));
}

static void pass_as_arena(hd_arena wild)
{
    hd_handle handles[2] = {0};
    hd_guard guard;

    FAILS(hd_alloc(client, wild, 8, handles), ESTALE);
    FAILS(hd_alloc_many(client, wild, 8, 2, handles), ESTALE);
    FAILS(hd_arena_next(client, wild, handles), ESTALE);
    FAILS(hd_foreign_create(client, wild, 1, handles), ESTALE);
    FAILS(hd_value_new_int(client, wild, 1, handles), ESTALE);
    FAILS(hd_guard_open(client, wild, &guard), ESTALE);
    FAILS(hd_arena_chmod(client, wild, 0), ESTALE);
    FAILS(hd_arena_trim(client, wild), ESTALE);
    OK(hd_arena_destroy(client, wild));
}

/* Every field at its edges and next to what is real, and single flipped bits. */
static void pass_wild_values(hd_arena arena, hd_handle live)
{
    const uint32_t generations[] = {0, 1, 2, INT32_MAX, UINT32_MAX - 1, UINT32_MAX};
    const uint32_t ids[] = {0, hd_arena_id(arena), hd_arena_id(arena) + 1, 65535};
    const uint32_t slots[] = {0, 1, 511, 512, 40000, 65534, 65535};
    u64_vector values = {0};

    for (size_t g = 0; g < COUNT_OF(generations); g++)
        for (size_t i = 0; i < COUNT_OF(ids); i++)
            for (size_t s = 0; s < COUNT_OF(slots); s++)
                EXPECT(VECTOR_PUSH(&values, handle_make(generations[g], ids[i], slots[s])));
    for (int bit = 0; bit < 64; bit++)
        EXPECT(VECTOR_PUSH(&values, live ^ 1ULL << bit));

    for (size_t i = 0; i < values.count; i++) {
        if (values.items[i] != live)
            pass_as_handle(arena, values.items[i]);
        if (values.items[i] != arena.raw)
            pass_as_arena((hd_arena){values.items[i]});
    }
    VECTOR_FREE(&values);
    OK(hd_flush(client));
    ck_assert(witness_is_intact(client, live));
}

TEST_WITH(any_value_is_safe_to_pass_to_any_function, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    pass_wild_values(arena, witness_new(client, arena, 64));
}

TEST_WITH(any_value_is_safe_when_the_file_system_is_full, TEST_ROOT | TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    hd_handle live = witness_new(client, arena, 64);
    CLEANUP(close_fd) int filler = open("/dev/shm/filler", O_WRONLY | O_CREAT, 0600);
    static const char page[4096];

    OK(hd_retain(client, live, NULL));
    ck_assert_int_eq(mount(NULL, "/dev/shm", NULL, MS_REMOUNT, "size=4M"), 0);
    while (write(filler, page, sizeof(page)) > 0)
        continue;
    ck_assert_int_eq(errno, ENOSPC);
    pass_wild_values(arena, live);
    ck_assert_int_eq(ftruncate(filler, 0), 0);
}

/* ---- No system call ---- */

/* Anything but exiting and talking to the parent kills the process. */
static void forbid_system_calls(int parent_fd)
{
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_exit_group, 4, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_read, 1, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_sendto, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[0])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, (uint32_t)parent_fd, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
    };
    EXPECT(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    EXPECT(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
                 &(struct sock_fprog){COUNT_OF(filter), filter}) == 0);
}

struct sandbox {
    hd_handle first;
    uint32_t flags;
};

static void read_without_system_calls(struct child *parent, void *context)
{
    const struct sandbox *sandbox = context;
    hd_client *connection;
    char byte;

    OK(hd_connect_with(&(struct hd_connect_options){.flags = sandbox->flags}, &connection));
    EXPECT(hd_deref(connection, sandbox->first));
    forbid_system_calls(parent->fd);
    for (hd_handle handle; (handle = child_receive(parent)) != UINT64_MAX;)
        child_send(parent, (hd_deref(connection, handle) != NULL) +
                               (hd_read(connection, handle, 0, &byte, 1) == 0));
}

static void expect_resolves(struct child *reader, hd_handle handle, bool expected)
{
    child_send(reader, handle);
    ck_assert_uint_eq(child_receive(reader), expected ? 2 : 0);
}

TEST_WITH(deref_makes_no_system_call_unless_the_arena_has_grown, TEST_ONCE | TEST_UNSANITIZED)
{
    static hd_handle handles[70000];
    hd_arena arena = must_create(client, NULL);

    OK(hd_alloc_many(client, arena, 64, COUNT_OF(handles), handles));
    OK(hd_free(client, handles[1]));
    OK(hd_arena_trim(client, arena));

    struct child reader = child_start(read_without_system_calls, &(struct sandbox){handles[0], 0});
    expect_resolves(&reader, handles[69999], true);
    expect_resolves(&reader, handles[1], false);
    expect_resolves(&reader, must_alloc(client, arena, 64), true);
    OK(hd_arena_destroy(client, arena));
    expect_resolves(&reader, handles[69999], false);
    child_send(&reader, UINT64_MAX);
    child_join(&reader);
}

TEST_WITH(deref_of_an_arena_that_is_mapped_whole_never_makes_one, TEST_ONCE | TEST_UNSANITIZED)
{
    static hd_handle later[70000];
    hd_arena arena = must_create(client, NULL);
    hd_handle first = must_alloc(client, arena, 8);
    struct child reader =
        child_start(read_without_system_calls, &(struct sandbox){first, HD_CONNECT_MAP_WHOLE});

    expect_resolves(&reader, first, true);
    expect_resolves(&reader, HD_NULL, false);
    expect_resolves(&reader, first + 60000, false);
    expect_resolves(&reader, handle_make(7, 999, 7), false);

    /* The table grows, the data grows, and a second segment comes. */
    OK(hd_alloc_many(client, arena, 64, COUNT_OF(later), later));
    expect_resolves(&reader, later[5000], true);
    expect_resolves(&reader, later[69999], true);
    OK(hd_free(client, first));
    expect_resolves(&reader, first, false);
    OK(hd_arena_destroy(client, arena));
    expect_resolves(&reader, later[5000], false);
    expect_resolves(&reader, later[69999], false);
    child_send(&reader, UINT64_MAX);
    child_join(&reader);
}
