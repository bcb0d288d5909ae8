/* --fence: whether a new client's pins count on the daemon's membarrier(), or have their own. */
#include "tests/support/seccomp.h"
#include "tests/support/witness.h"

#include <sys/syscall.h>
#include <sys/wait.h>

#define SIZE 64

static void restart_with(const char *option)
{
    daemon_kill(&test_daemon);
    test_daemon.arguments[0] = option;
    daemon_start(&test_daemon);
}

/* Also checks that the pin holds. The inline path has no fence, and is shut where one is needed. */
static bool fences_for_itself(hd_client *pinner)
{
    hd_arena arena = must_create(pinner, NULL);
    hd_handle handle = witness_new(pinner, arena, SIZE);

    HD_SCOPE(scope, pinner);
    const void *bytes = hd_pin(&scope, handle);
    bool is_inline = hd_this_thread->pin_limit != NULL;
    OK(hd_free(pinner, handle));
    OK(hd_arena_trim(pinner, arena));
    ck_assert_uint_eq(arena_info(pinner, arena).held_objects, 1);
    ck_assert(witness_matches(bytes, SIZE, handle));
    return !is_inline;
}

static bool a_new_client_fences_for_itself(void)
{
    hd_client *newcomer = must_connect();
    bool result = fences_for_itself(newcomer);

    hd_disconnect(newcomer);
    return result;
}

TEST_WITH(the_option_changes_new_clients_and_old_ones_carry_on, TEST_ONCE)
{
    ck_assert(!fences_for_itself(client));
    restart_with("--fence=clients");
    ck_assert(a_new_client_fences_for_itself());
    ck_assert(!fences_for_itself(client));
    restart_with("--fence=daemon");
    ck_assert(!a_new_client_fences_for_itself());
}

static void forbid_membarrier(void)
{
    forbid_system_call(SYS_membarrier);
}

TEST_WITH(the_daemon_still_needs_membarrier_for_the_old_clients, TEST_ONCE)
{
    int status;

    ck_assert(!fences_for_itself(client));
    restart_with("--fence=clients");
    daemon_stop(&test_daemon);
    test_daemon.before_exec = forbid_membarrier;
    daemon_spawn(&test_daemon);
    waitpid(test_daemon.pid, &status, 0);
    ck_assert_int_eq(status, W_EXITCODE(1, 0));
    CONTAINS(daemon_log(&test_daemon), "rely on membarrier()");
    test_daemon.before_exec = NULL;
    daemon_start(&test_daemon);
}
