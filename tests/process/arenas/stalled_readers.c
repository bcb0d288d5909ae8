/* A thread can stall at any instruction, for so long that its arena ends and the library maps
 * another one at the same addresses. There, an object has the same slot and generation. */
#include "tests/support/holding.h"

#include "shm/table.h"

#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>

#define SIZE 8U
#define LARGE_SIZE 60000U
#define READERS 100U
#define STALL_AFTER_NS (200 * NS_PER_US)
#define ROUNDS 3U
#define ARENAS_PER_ROUND 300U /* more than the library keeps in quarantine */

static const struct hd_arena_options small = {.max_bytes = MIB, .max_objects = 16};

static hd_handle target, bystander;
static uint32_t stalled;
static bool may_resume;

static void stall(int signal)
{
    (void)signal;
    __atomic_add_fetch(&stalled, 1, __ATOMIC_RELEASE);
    while (!LOAD_ACQUIRE(may_resume))
        usleep(20000);
}

/* The signal comes to this thread, in the middle of its loop. */
static timer_t stall_soon(void)
{
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGALRM};
    timer_t timer;

    event._sigev_un._tid = gettid();
    EXPECT(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    timer_settime(timer, 0, &(struct itimerspec){.it_value = timespec_from_ns(STALL_AFTER_NS)},
                  NULL);
    return timer;
}

static void *keep_reading(void *unused)
{
    timer_t timer = stall_soon();

    for (uint64_t copy; hd_read(client, target, 0, &copy, SIZE) == 0;)
        EXPECT(has_stamp(&copy, SIZE, target));
    timer_delete(timer);
    return unused;
}

/* The arena has ended, but this process has yet to notice. */
static void *keep_pinning(void *unused)
{
    HD_SCOPE(scope, client);

    EXPECT(hd_pin(&scope, bystander));
    timer_t timer = stall_soon();
    while (!LOAD_ACQUIRE(may_resume))
        EXPECT(hd_pin(&scope, target) == NULL);
    timer_delete(timer);
    return unused;
}

/* A recycled arena has its predecessor's address but higher generations, so it could not be
 * mistaken for it. An arena that a second connection has opened is never recycled. */
static hd_arena create_unrecyclable(void)
{
    hd_arena arena = must_create(client, &small);
    hd_client *second = must_connect();

    FAILS(hd_arena_next(second, arena, &(hd_handle){HD_NULL}), ENOENT);
    hd_disconnect(second);
    return arena;
}

/* Makes arenas until one has the address, and leaves that one alive. */
static void replace_arena(hd_arena arena, const void *address)
{
    for (size_t i = 0; i < ARENAS_PER_ROUND; i++) {
        OK(hd_arena_destroy(client, arena));
        arena = create_unrecyclable();
        if (hd_deref(client, alloc_stamped(client, arena, SIZE)) == address)
            return;
    }
}

static void stall_readers(void *(*reader)(void *), void (*prepare)(hd_arena arena))
{
    pthread_t readers[READERS];

    sigaction(SIGALRM, &(struct sigaction){.sa_handler = stall}, NULL);
    bystander = alloc_stamped(client, must_create(client, NULL), SIZE);
    for (size_t round = 0; round < ROUNDS; round++) {
        hd_arena arena = create_unrecyclable();
        const void *address = hd_deref(client, target = alloc_stamped(client, arena, SIZE));
        if (prepare)
            prepare(arena);
        stalled = may_resume = false;
        for (size_t i = 0; i < READERS; i++) {
            EXPECT(pthread_create(&readers[i], NULL, reader, NULL) == 0);
            while (LOAD_ACQUIRE(stalled) == i)
                usleep(100);
        }
        replace_arena(arena, address);
        STORE_RELEASE(may_resume, true);
        for (size_t i = 0; i < READERS; i++)
            pthread_join(readers[i], NULL);
    }
}

TEST_WITH(a_stalled_read_never_gives_the_next_arenas_bytes, TEST_ONCE)
{
    stall_readers(keep_reading, NULL);
}

TEST_WITH(a_stalled_pin_never_takes_the_next_arenas_object, TEST_ONCE)
{
    stall_readers(keep_pinning, destroy_elsewhere);
}

static hd_arena stalled_in;

static const uint64_t *word_of(hd_handle handle)
{
    const struct hd_lookup *lookup = (const void *)client;

    EXPECT(hd_deref(client, handle));
    return &lookup->words[(uint32_t)handle >> 16][(uint32_t)handle];
}

static void forbid_page_of(const void *address)
{
    uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE);

    EXPECT(mprotect((void *)((uintptr_t)address / page * page), page, PROT_NONE) == 0);
}

/* The handler runs when the library next touches the page, and must make it accessible. */
static void stall_at(const void *address, void (*handler)(int, siginfo_t *, void *))
{
    sigaction(SIGSEGV,
              &(struct sigaction){.sa_sigaction = handler, .sa_flags = SA_SIGINFO | SA_RESETHAND},
              NULL);
    forbid_page_of(address);
}

/* Runs just before the target's word is loaded, and puts another arena at that address. There the
 * word leads to a small object, and what lies far past that object is not accessible. */
static void replace_during_load(int signal, siginfo_t *fault, void *context)
{
    (void)signal;
    (void)context;
    for (size_t i = 0; i < ARENAS_PER_ROUND; i++) {
        OK(hd_arena_destroy(client, stalled_in));
        stalled_in = create_unrecyclable();
        hd_handle twin = must_alloc(client, stalled_in, SIZE);
        if (word_of(twin) == fault->si_addr && twin >> 32 == target >> 32) {
            forbid_page_of((char *)hd_deref(client, twin) + LARGE_SIZE - SIZE);
            return;
        }
    }
    ck_abort_msg("no later arena got the address");
}

TEST_WITH(a_stalled_read_never_follows_the_next_arenas_location, TEST_ONCE)
{
    uint64_t copy;

    stalled_in = must_create(client, &small);
    target = must_alloc(client, stalled_in, LARGE_SIZE);
    OK(hd_read(client, target, LARGE_SIZE - SIZE, &copy, SIZE));

    stall_at(word_of(target), replace_during_load);
    FAILS(hd_read(client, target, LARGE_SIZE - SIZE, &copy, SIZE), ESTALE);
}

TEST_WITH(a_stalled_walk_never_gives_the_next_arenas_handle, TEST_ONCE)
{
    hd_handle handle = HD_NULL;

    stalled_in = must_create(client, &small);
    target = must_alloc(client, stalled_in, SIZE);
    stall_at(word_of(target), replace_during_load);
    FAILS(hd_arena_next(client, stalled_in, &handle), ESTALE);
}

static void destroy_during_load(int signal, siginfo_t *fault, void *context)
{
    (void)signal;
    (void)fault;
    (void)context;
    OK(hd_arena_destroy(client, stalled_in));
}

TEST_WITH(a_handle_whose_arena_ends_during_a_type_check_is_stale, TEST_ONCE)
{
    stalled_in = must_create(client, &small);
    OK(hd_alloc_with(client, stalled_in, SIZE, 1, &(struct hd_alloc_options){.type = "point"},
                     &target));

    const char *words = (const char *)(word_of(target) - handle_slot(target));
    stall_at(words - offsetof(struct table, words) + offsetof(struct table, types),
             destroy_during_load);
    ck_assert_ptr_null(hd_deref_as(client, target, "point", SIZE));
    FAILS(hd_last_code(), ESTALE);
}
