/* A dead arena's files can serve its creator's next one, but never where that would show anybody
 * what they may not see. */
#include "tests/support/observer.h"
#include "tests/support/raw.h"

#include "shm/shared.h"

#include <pthread.h>
#include <signal.h>
#include <sys/stat.h>

#define SECRET "the combination is 4711"
#define QUARANTINED_ARENAS 256U
#define LIVES_MAX 2000U
#define KEY 7U

enum {
    ALICE = 61001,
    BOB,
};

static const struct hd_alloc_options secret_type = {.type = SECRET};

/* With a type tag, and with stock. Returns the last object. */
static hd_handle write_secrets(hd_arena arena)
{
    hd_handle handle;

    OK(hd_alloc_with(client, arena, 64, 1, &secret_type, &handle));
    for (int i = 0; i < 4; i++) {
        handle = must_alloc(client, arena, 64);
        EXPECT(is_zeroed(client, handle));
        memcpy(hd_deref(client, handle), SECRET, sizeof(SECRET));
    }
    return handle;
}

struct life {
    hd_arena arena;
    hd_handle handle;
    char *bytes;
};

/* By id, for the arenas that live() and create_recycled() have ended. */
static struct life past_lives[LIVES_MAX];

/* Ends with a write through a stale pointer. */
static struct life finish_life(hd_arena arena)
{
    struct life life = {arena, write_secrets(arena), NULL};

    life.bytes = hd_deref(client, life.handle);
    OK(hd_arena_destroy(client, arena));
    memcpy(life.bytes, SECRET, sizeof(SECRET));
    return past_lives[hd_arena_id(arena)] = life;
}

static struct life live(void)
{
    return finish_life(must_create(client, NULL));
}

/* There are so many ids that only a recycled arena has one that was used before. */
static hd_arena create_recycled(void)
{
    for (;;) {
        hd_arena arena = must_create(client, NULL);
        ck_assert_msg(hd_arena_id(arena) < LIVES_MAX, "no arena was recycled");
        if (past_lives[hd_arena_id(arena)].bytes)
            return arena;
        finish_life(arena);
    }
}

static bool file_has_secret(int fd)
{
    char page[PAGE_BYTES];

    for (off_t at = 0; (at = lseek(fd, at, SEEK_DATA)) >= 0; at += (off_t)sizeof(page)) {
        EXPECT(pread(fd, page, sizeof(page), at) == sizeof(page));
        if (memmem(page, sizeof(page), SECRET, strlen(SECRET)))
            return true;
    }
    return false;
}

TEST_WITH(a_recycled_arena_has_nothing_of_the_dead_one, TEST_ONCE)
{
    struct child observer = observer_start();
    struct raw reader = raw_open();
    hd_arena arena = create_recycled();
    struct life dead = past_lives[hd_arena_id(arena)];
    uint64_t attaches = witness_request_count("attach");

    ck_assert_uint_eq(count_by_walking(client, arena), 0);
    ck_assert_uint_eq(witness_request_count("attach"), attaches);
    raw_call(&reader, arena.raw, RAW(ATTACH, attach), 0);
    ck_assert(!file_has_secret(reader.descriptors.fds[0]));
    ck_assert(!file_has_secret(reader.descriptors.fds[1]));
    daemon_audit(&test_daemon);

    for (int i = 0; i < 2000; i++) {
        hd_handle handle = witness_new(client, arena, 64);
        EXPECT(handle != dead.handle && (i % 100 != 0 || observer_sees_intact(&observer, handle)));
    }
    ck_assert_ptr_null(hd_deref(client, dead.handle));
    ck_assert_int_eq(observer_size(&observer, dead.handle), -ESTALE);
    FAILS(hd_alloc(client, dead.arena, 64, &dead.handle), ESTALE);
    raw_close(&reader);
    child_kill(&observer);
}

TEST_WITH(a_stale_pointer_has_its_time_before_the_arena_is_recycled, TEST_ONCE)
{
    finish_life(create_recycled());
    uint64_t began = monotonic_ns();
    struct life dead = live();

    for (size_t i = 1; i < QUARANTINED_ARENAS; i++)
        EXPECT(live().bytes != dead.bytes || monotonic_ns() - began >= NS_PER_SECOND);
}

static void *live_many_times(void *top_id)
{
    for (size_t i = 0; i < QUARANTINED_ARENAS; i++) {
        hd_arena arena = must_create(client, NULL);
        hd_handle handles[4];
        for (size_t j = 0; j < COUNT_OF(handles); j++)
            handles[j] = witness_new(client, arena, 64);
        for (size_t j = 0; j < COUNT_OF(handles); j++)
            EXPECT(witness_is_intact(client, handles[j]));
        OK(hd_arena_destroy(client, arena));
        EXPECT(!hd_deref(client, handles[0]));
        *(uint32_t *)top_id = max_u32(*(uint32_t *)top_id, hd_arena_id(arena));
    }
    return NULL;
}

TEST_WITH(threads_share_their_connections_spares, TEST_ONCE)
{
    pthread_t threads[2];
    uint32_t top_ids[COUNT_OF(threads)] = {0};

    for (size_t i = 0; i < COUNT_OF(threads); i++)
        EXPECT(pthread_create(&threads[i], NULL, live_many_times, &top_ids[i]) == 0);
    for (size_t i = 0; i < COUNT_OF(threads); i++) {
        pthread_join(threads[i], NULL);
        ck_assert_uint_lt(top_ids[i], COUNT_OF(threads) * QUARANTINED_ARENAS);
    }
}

static void look_for_secret(struct child *parent, void *bytes)
{
    become_user(BOB, (gid_t[]){BOB, 0});
    while (child_receive(parent))
        child_send(parent, memcmp(bytes, SECRET, sizeof(SECRET)) == 0);
}

TEST_WITH(a_forked_child_does_not_see_its_parents_later_arenas, TEST_ROOT)
{
    char *bytes = memset(finish_life(create_recycled()).bytes, 0, sizeof(SECRET));
    struct child child = child_start(look_for_secret, bytes);

    for (size_t i = 0; i < QUARANTINED_ARENAS + 32; i++) {
        hd_arena arena = must_create(client, NULL);
        write_secrets(arena);
        child_send(&child, true);
        EXPECT(!child_receive(&child));
        OK(hd_arena_destroy(client, arena));
    }
    child_send(&child, false);
    child_join(&child);
}

static void look_where_told(struct child *parent, void *unused)
{
    const void *bytes = (const void *)child_receive(parent);

    (void)unused;
    child_send(parent, bytes && memcmp(bytes, SECRET, sizeof(SECRET)) == 0);
}

/* Called while a request waits. A pid of -1 asks for a child, and says that the daemon is stopped.
 */
static bool fork_and_let_daemon_go_on(void *context)
{
    struct child *child = context;

    if (child->pid < 0) {
        *child = child_start(look_where_told, NULL);
        kill(test_daemon.pid, SIGCONT);
    }
    return false;
}

TEST_WITH(a_child_that_is_forked_during_a_creation_does_not_see_that_arena, TEST_ONCE)
{
    static struct child child;
    struct hd_connect_options options = {.interrupt_check = fork_and_let_daemon_go_on,
                                         .interrupt_context = &child};

    hd_disconnect(client);
    OK(hd_connect_with(&options, &client));
    for (bool was_recycled = false; !was_recycled;) {
        finish_life(create_recycled());
        child_stop(&(struct child){test_daemon.pid, -1});
        child.pid = -1;
        hd_arena arena = must_create(client, NULL);

        was_recycled = past_lives[hd_arena_id(arena)].bytes != NULL;
        child_send(&child, was_recycled ? (uintptr_t)hd_deref(client, write_secrets(arena)) : 0);
        EXPECT(!child_receive(&child));
        child_join(&child);
    }
}

/* The kernel notes the effective user id at the moment of connecting. */
static struct raw raw_as(uid_t uid, struct raw (*open)(void))
{
    ck_assert_int_eq(seteuid(uid), 0);
    struct raw raw = open();
    ck_assert_int_eq(seteuid(0), 0);
    return raw;
}

static uint64_t raw_create(struct raw *raw, uint64_t key, uint64_t dead_arena, uint32_t mode,
                           uint64_t max_bytes)
{
    Wire__Request request =
        RAW(CREATE_ARENA, create_arena, .has_mode = true, .mode = mode, .has_max_bytes = true,
            .max_bytes = max_bytes, .has_recycling_key = true, .recycling_key = key,
            .has_recycle = true, .recycle = dead_arena);
    return raw_call(raw, 0, request, 0)->handles[0];
}

static void resume_as(struct raw *raw, uid_t uid)
{
    struct raw again = raw_as(uid, raw_connect);
    Wire__Request hello = {.body_case = WIRE__REQUEST__BODY_HELLO, .hello = &raw->resume};

    close_fd(&raw->fd);
    raw->fd = again.fd;
    raw_call(raw, 0, hello, 0);
}

enum twist {
    NO_TWIST,
    NOT_ASKED_FOR,
    BOB_HAS_ATTACHED,
    GIVEN_TO_BOB,
    BOB_ASKS,
    RESUMED_AS_BOB_BEFORE_THE_END,
    RESUMED_AS_BOB,
    RESUMED_AS_ALICE_BEFORE_THE_END,
    OTHER_KEY,
    NOT_WRITABLE,
    OTHER_SIZE,
    TWISTS,
};

/* Whether Alice's descriptor of a dead arena is also one of the next arena. */
static bool is_recycled(enum twist twist)
{
    struct raw alice = raw_as(ALICE, raw_open);
    struct raw bob = raw_as(BOB, raw_open);
    uint64_t key = twist == NOT_ASKED_FOR ? 0 : KEY;
    uint64_t dead = raw_create(&alice, key, 0, 0666, GIB);
    struct stat old;
    struct stat next;

    raw_call(&alice, dead, RAW(ATTACH, attach), 0);
    CLEANUP(close_fd) int data = dup(alice.descriptors.fds[1]);
    if (twist == BOB_HAS_ATTACHED)
        raw_call(&bob, dead, RAW(ATTACH, attach), 0);
    if (twist == GIVEN_TO_BOB)
        OK(hd_arena_chown(client, (hd_arena){dead}, BOB, HD_UNCHANGED));
    if (twist == RESUMED_AS_BOB_BEFORE_THE_END || twist == RESUMED_AS_ALICE_BEFORE_THE_END)
        resume_as(&alice, twist == RESUMED_AS_BOB_BEFORE_THE_END ? BOB : ALICE);
    raw_call(&alice, dead, RAW(DESTROY_ARENA, destroy_arena), 0);
    if (twist == RESUMED_AS_BOB)
        resume_as(&alice, BOB);

    uint64_t arena =
        raw_create(twist == BOB_ASKS ? &bob : &alice, key + (twist == OTHER_KEY), dead,
                   twist == NOT_WRITABLE ? 0400 : 0600, twist == OTHER_SIZE ? MIB : GIB);
    ck_assert_int_eq(fstat(data, &old), 0);
    ck_assert_int_eq(stat(instance_file("%u.data", hd_arena_id((hd_arena){arena})).path, &next), 0);
    daemon_audit(&test_daemon);
    raw_close(&alice);
    raw_close(&bob);
    return old.st_ino == next.st_ino;
}

TEST_WITH(files_go_only_to_the_connection_that_alone_has_had_them, TEST_ROOT)
{
    for (enum twist twist = 0; twist < TWISTS; twist++)
        ck_assert_msg(is_recycled(twist) == (twist == NO_TWIST), "wrong with twist %d", twist);
}

static void leave_spares(struct raw *raw, size_t count)
{
    size_t files = daemon_shm_usage(&test_daemon).files;

    for (size_t i = 0; i < count; i++)
        raw_call(raw, raw_create(raw, KEY, 0, 0600, GIB), RAW(DESTROY_ARENA, destroy_arena), 0);
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, files + 2 * count);
}

TEST_WITH(spares_count_against_the_quota_but_give_way, TEST_ROOT | TEST_NO_DAEMON)
{
    test_daemon.arguments[0] = "--user-arenas=4";
    test_start();
    struct raw alice = raw_as(ALICE, raw_open);

    leave_spares(&alice, 4);
    size_t files = daemon_shm_usage(&test_daemon).files;
    for (int i = 0; i < 4; i++) {
        raw_create(&alice, KEY, 0, 0600, GIB);
        ck_assert_uint_le(daemon_shm_usage(&test_daemon).files, files);
    }
    raw_call(&alice, 0, RAW(CREATE_ARENA, create_arena), EDQUOT);
    raw_close(&alice);
}

TEST_WITH(a_restart_removes_spares_and_keeps_recycled_arenas, TEST_ONCE)
{
    size_t files = daemon_shm_usage(&test_daemon).files;
    hd_arena arena = create_recycled();
    hd_handle handle = witness_new(client, arena, 64);

    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, files + 2);
    ck_assert(witness_is_intact(client, witness_new(client, arena, MIB)));
    ck_assert(witness_is_intact(client, handle));
    ck_assert_uint_lt(count_mappings_of(getpid(), ".data"), 8);
    live();
}
