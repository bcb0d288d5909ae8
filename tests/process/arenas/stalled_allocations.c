/* A thread can stall in an allocation for so long that its arena ends, and many later ones come and
 * go. When it goes on, it must not write into one of those. */
#include "tests/support/witness.h"

#include "shm/shared.h"

#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>

#define SIZE 64U
#define LIVES 700U /* enough for addresses and files to be reused */
#define WITNESSES 16U

static hd_arena doomed;
static void *forbidden_page;
static bool is_stalled, may_resume;

static size_t page_bytes(void)
{
    return (size_t)sysconf(_SC_PAGESIZE);
}

static void stall(int signal)
{
    (void)signal;
    mprotect(forbidden_page, page_bytes(), PROT_READ | PROT_WRITE);
    STORE_RELEASE(is_stalled, true);
    while (!LOAD_ACQUIRE(may_resume))
        usleep(1000);
}

/* Stalls when the library first writes to a new object. */
static void *allocate_and_stall(void *argument)
{
    bool through_stock = *(bool *)argument;
    hd_handle handle = HD_NULL;

    for (size_t i = 0; i < (through_stock ? 4 : 1); i++)
        handle = must_alloc(client, doomed, SIZE);
    forbidden_page = (void *)((uintptr_t)hd_deref(client, handle) / page_bytes() * page_bytes());
    EXPECT(mprotect(forbidden_page, page_bytes(), PROT_READ) == 0);
    if (through_stock)
        hd_alloc(client, doomed, SIZE, &handle);
    else
        hd_alloc_many(client, doomed, SIZE, 2, (hd_handle[2]){0});
    return NULL;
}

/* Makes and ends arenas. If one gets the forbidden page's address, that one stays, with witnesses.
 * An arena that a second connection has opened is not recycled, so only its addresses are reused.
 */
static size_t live_through_arenas(hd_handle *witnesses, bool is_recycled)
{
    for (size_t life = 0; life < LIVES; life++) {
        hd_arena arena = must_create(client, NULL);
        witnesses[0] = witness_new(client, arena, SIZE);
        if ((uintptr_t)hd_deref(client, witnesses[0]) - (uintptr_t)forbidden_page < page_bytes()) {
            for (size_t i = 1; i < WITNESSES; i++)
                witnesses[i] = witness_new(client, arena, SIZE);
            return WITNESSES;
        }
        if (!is_recycled) {
            hd_client *second = must_connect();
            EXPECT(hd_deref(second, witnesses[0]));
            hd_disconnect(second);
        }
        OK(hd_arena_destroy(client, arena));
    }
    return 0;
}

static void stall_an_allocation(bool through_stock, bool is_recycled)
{
    hd_handle witnesses[WITNESSES];
    pthread_t thread;

    if (is_recycled)
        live_through_arenas(witnesses, true);
    doomed = must_create(client, NULL);
    sigaction(SIGSEGV, &(struct sigaction){.sa_handler = stall, .sa_flags = SA_RESETHAND}, NULL);
    EXPECT(pthread_create(&thread, NULL, allocate_and_stall, &through_stock) == 0);
    EVENTUALLY(LOAD_ACQUIRE(is_stalled));

    OK(hd_arena_destroy(client, doomed));
    size_t count = live_through_arenas(witnesses, is_recycled);
    STORE_RELEASE(may_resume, true);
    pthread_join(thread, NULL);
    for (size_t i = 0; i < count; i++)
        EXPECT(witness_is_intact(client, witnesses[i]));
}

TEST_WITH(an_allocation_from_stock_spares_the_arena_that_recycles_its_files, TEST_ONCE)
{
    stall_an_allocation(true, true);
}

TEST_WITH(an_allocation_by_request_spares_the_arena_that_recycles_its_files, TEST_ONCE)
{
    stall_an_allocation(false, true);
}

TEST_WITH(an_allocation_spares_the_arena_that_gets_its_addresses, TEST_ONCE)
{
    stall_an_allocation(false, false);
}
