/* One process replaces and frees objects as fast as it can, while others read them. Every object
 * is stamped with its handle, so a byte of any other object shows. $STRESS_SECONDS runs longer. */
#include "tests/support/holding.h"

#include "shm/shared.h"

#include <sys/mman.h>
#include <sys/wait.h>

#define PLACES 16U
#define MAX_SIZE 20000U
#define MIN_RACES 20U

enum method {
    BY_PIN,
    BY_RETAIN,
    BY_READ,
    METHODS
};

/* In memory that all the processes share. */
static struct board {
    hd_handle places[PLACES];
    uint64_t races[METHODS]; /* reads during which the object was freed */
    bool is_over;
} * board;

static size_t size_at(size_t place)
{
    static const size_t sizes[] = {64, 1000, 4096, MAX_SIZE};
    return sizes[place % COUNT_OF(sizes)];
}

/* Now and then it lingers until the object is freed, and the daemon has had a turn. */
static bool check_held(const void *bytes, size_t size, hd_handle handle, bool linger)
{
    EXPECT(has_stamp(bytes, size, handle));
    while (linger && hd_deref(client, handle) && !LOAD_RELAXED(board->is_over))
        usleep(100);
    if (linger)
        usleep(2000);
    EXPECT(has_stamp(bytes, size, handle));
    return hd_deref(client, handle) == NULL;
}

/* Each returns 1 for a race, 0 for a quiet read, or the error. */
static int read_by_pin(hd_handle handle, size_t size, bool linger)
{
    HD_SCOPE(scope, client);
    const void *bytes = hd_pin(&scope, handle);
    return bytes ? check_held(bytes, size, handle, linger) : hd_last_code();
}

static int read_by_retain(hd_handle handle, size_t size, bool linger)
{
    void *bytes;
    int r = hd_retain(client, handle, &bytes);
    if (r < 0)
        return r;
    r = check_held(bytes, size, handle, linger);
    OK(hd_release(client, handle));
    return r;
}

/* Copies again and again, so that the free comes in the middle of a copy. */
static int read_by_copy(hd_handle handle, size_t size, bool linger)
{
    static uint64_t copy[MAX_SIZE / 8];
    int copies = 0, r;

    while ((r = hd_read(client, handle, 0, copy, size)) == 0) {
        EXPECT(has_stamp(copy, size, handle));
        if (copies++ == (linger ? 10000 : 0))
            return 0;
    }
    return copies > 0 && r == -ESTALE ? 1 : r;
}

static void keep_reading(struct child *parent, void *context)
{
    static int (*const readers[])(hd_handle, size_t, bool) = {read_by_pin, read_by_retain,
                                                              read_by_copy};
    enum method method = *(enum method *)context;

    (void)parent;
    for (size_t i = 0; !LOAD_RELAXED(board->is_over); i++) {
        hd_handle handle = LOAD_ACQUIRE(board->places[i % PLACES]);
        int r = readers[method](handle, size_at(i % PLACES), i % 257 == 0);
        if (r < 0)
            FAILS(r, ESTALE);
        STORE_RELAXED(board->races[method], board->races[method] + (r > 0));
    }
}

static bool has_raced_enough(uint64_t start_ns)
{
    const char *seconds = getenv("STRESS_SECONDS");
    uint64_t least_ns = seconds ? strtoul(seconds, NULL, 10) * NS_PER_SECOND : 400 * NS_PER_MS;
    uint64_t spent_ns = monotonic_ns() - start_ns;

    for (size_t method = 0; method < METHODS; method++) {
        if (LOAD_RELAXED(board->races[method]) < MIN_RACES) {
            EXPECT(spent_ns < least_ns + 60 * NS_PER_SECOND);
            return false;
        }
    }
    return spent_ns >= least_ns;
}

/* A reader that has seen a wrong byte has ended, and said why. */
static bool has_ended(const struct child *reader)
{
    siginfo_t info = {0};
    waitid(P_PID, (id_t)reader->pid, &info, WEXITED | WNOHANG | WNOWAIT);
    return info.si_pid != 0;
}

static void replace_all(hd_arena arena, hd_handle *old)
{
    for (size_t i = 0; i < PLACES; i++) {
        old[i] = board->places[i];
        STORE_RELEASE(board->places[i], alloc_stamped(client, arena, size_at(i)));
    }
}

static void run_against_readers(void (*step)(hd_arena *arena))
{
    hd_arena arena = must_create(client, NULL);
    struct child readers[METHODS];

    board = mmap(NULL, sizeof(*board), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    EXPECT(board != MAP_FAILED);
    for (enum method method = 0; method < METHODS; method++)
        readers[method] = child_start(keep_reading, &method);
    for (uint64_t start_ns = monotonic_ns(); !has_raced_enough(start_ns);) {
        step(&arena);
        for (size_t i = 0; i < METHODS; i++)
            if (has_ended(&readers[i]))
                _exit(1);
    }
    STORE_RELAXED(board->is_over, true);
    for (size_t i = 0; i < METHODS; i++)
        child_join(&readers[i]);

    EVENTUALLY(arena_info(client, arena).held_objects == 0);
    EVENTUALLY(status_info(client).arenas == 1);
    ck_assert_uint_eq(arena_info(client, arena).objects, PLACES);
}

static void free_and_refill(hd_arena *arena)
{
    static size_t rounds;
    hd_handle old[PLACES];

    replace_all(*arena, old);
    OK(hd_free_many(client, old, PLACES));
    if (rounds++ % 2 == 0)
        OK(hd_arena_trim(client, *arena));
}

static void destroy_and_refill(hd_arena *arena)
{
    hd_arena old_arena = *arena;
    hd_handle old[PLACES];

    *arena = must_create(client, NULL);
    replace_all(*arena, old);
    OK(hd_arena_destroy(client, old_arena));
}

static void refill_and_restart(hd_arena *arena)
{
    for (int i = 0; i < 20; i++)
        free_and_refill(arena);
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
}

TEST(readers_see_no_wrong_byte_while_objects_are_freed)
{
    run_against_readers(free_and_refill);
}

TEST_WITH(readers_see_no_wrong_byte_while_arenas_are_destroyed, TEST_ONCE)
{
    run_against_readers(destroy_and_refill);
}

TEST_WITH(readers_see_no_wrong_byte_while_the_daemon_is_killed, TEST_ONCE)
{
    run_against_readers(refill_and_restart);
}
