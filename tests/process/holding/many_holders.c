/* A scan reads the holds of many clients at once, and must miss none of them. */
#include "tests/support/holding.h"
#include "tests/support/raw.h"
#include "tests/support/seccomp.h"

#include <sys/syscall.h>

#define HOLDERS 70U /* more than a scan reads in one group */
#define SIZE 64U
#define PINS_FOR_TWO_BLOCKS 300U
#define TRUNCATER_AFTER 20U

struct holder {
    hd_client *client;
    hd_scope scope;
    hd_handle handle;
    void *bytes;
};

static hd_arena arena;
static struct holder holders[HOLDERS];

/* Most have one block of pins, and the hold is at a different place in each. Some have a retain or
 * a second block, and are read apart from their group. */
static void take_hold(struct holder *holder, uint32_t number, hd_handle filler)
{
    uint32_t pins_before = number % 9 == 4 ? PINS_FOR_TWO_BLOCKS : 254 - number * 3;

    holder->client = must_connect();
    holder->handle = alloc_stamped(client, arena, SIZE);
    OK(hd_scope_open(holder->client, &holder->scope));
    if (number % 9 == 7) {
        OK(hd_retain(holder->client, holder->handle, &holder->bytes));
        return;
    }
    for (uint32_t i = 0; i < pins_before; i++)
        EXPECT(hd_pin(&holder->scope, filler));
    holder->bytes = hd_pin(&holder->scope, holder->handle);
}

static void check_all_are_held(void)
{
    overwrite_free_space(arena, SIZE);
    ck_assert_uint_eq(held_after_scan(arena), HOLDERS);
    for (uint32_t i = 0; i < HOLDERS; i++)
        EXPECT(has_stamp(holders[i].bytes, SIZE, holders[i].handle));
}

static void check_many_holders(void)
{
    struct raw truncater = {0};

    arena = must_create(client, NULL);
    hd_handle filler = alloc_stamped(client, arena, SIZE);
    for (uint32_t i = 0; i < HOLDERS; i++) {
        take_hold(&holders[i], i, filler);
        if (i == TRUNCATER_AFTER) {
            truncater = raw_open();
            raw_call(&truncater, arena.raw, RAW(ATTACH, attach), 0);
        }
    }
    for (uint32_t i = 0; i < HOLDERS; i++)
        OK(hd_free(client, holders[i].handle));
    check_all_are_held();

    /* A file that the daemon has read before, in the middle of a group. */
    ck_assert_int_eq(ftruncate(truncater.holds, 0), 0);
    check_all_are_held();
    raw_close(&truncater);

    for (uint32_t i = 0; i < HOLDERS; i++)
        hd_scope_close(&holders[i].scope);
    ck_assert_uint_eq(held_after_scan(arena), HOLDERS / 9); /* the retains */
    for (uint32_t i = 0; i < HOLDERS; i++)
        hd_disconnect(holders[i].client);
    EVENTUALLY(arena_info(client, arena).held_objects == 0);
}

TEST_WITH(a_scan_finds_every_hold_even_beside_a_truncated_file, TEST_ONCE)
{
    check_many_holders();
}

static void forbid_gathering(void)
{
    forbid_system_call(SYS_process_vm_writev);
}

TEST_WITH(so_does_a_daemon_that_must_read_them_one_by_one, TEST_ONCE | TEST_NO_DAEMON)
{
    test_daemon.before_exec = forbid_gathering;
    test_start();
    check_many_holders();
}
