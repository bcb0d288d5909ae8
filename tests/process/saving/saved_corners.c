/* What the seeded test of saving does not reach: large arenas, placeholders, and damage. */
#include "tests/support/saving.h"
#include "tests/support/values.h"

#include <signal.h>
#include <sys/wait.h>

#define MANY 140000U /* three segments */

static const struct hd_arena_options persistent = {.flags = HD_ARENA_PERSISTENT};

static void save_and_restore(void)
{
    must_save(NULL, NULL);
    lose_instance();
    restore_instance();
}

TEST_WITH(arenas_of_several_segments_keep_their_handles, TEST_ONCE)
{
    static hd_handle handles[MANY];
    hd_arena arenas[] = {must_create(client, &persistent), must_create(client, &persistent)};

    /* In turns, so that neither has ids that follow each other. */
    for (uint32_t i = 0; i < MANY; i++) {
        handles[i] = must_alloc(client, arenas[i % 16 == 0], sizeof(i));
        *(uint32_t *)hd_deref(client, handles[i]) = i;
    }
    for (uint32_t i = 0; i < MANY; i += 3)
        OK(hd_free_later(client, handles[i]));
    OK(hd_flush(client));
    save_and_restore();

    for (uint32_t i = 0; i < MANY; i++)
        must_alloc(client, arenas[0], sizeof(i));
    for (uint32_t i = 0; i < MANY; i++) {
        const uint32_t *number = hd_deref(client, handles[i]);
        EXPECT(i % 3 == 0 ? !number : number && *number == i);
    }
}

static hd_arena doomed[2];

static int destroy_doomed(void *has_destroyed, const struct hd_save_info *info)
{
    (void)info;
    for (size_t i = 0; !*(bool *)has_destroyed && i < COUNT_OF(doomed); i++)
        OK(hd_arena_destroy(client, doomed[i]));
    *(bool *)has_destroyed = true;
    return 0;
}

/* No object keeps the second arena, but the save has still to read its generations. */
TEST_WITH(arenas_that_are_destroyed_before_their_tables_are_read_are_saved, TEST_ONCE)
{
    bool has_destroyed = false;
    hd_handle freed;

    make_ballast();
    doomed[0] = must_create(client, &persistent);
    doomed[1] = must_create(client, &persistent);
    hd_handle kept = must_alloc(client, doomed[0], 1);
    *(char *)hd_deref(client, kept) = 7;
    OK(hd_alloc(client, doomed[1], 20000, &freed));
    OK(hd_free(client, freed));
    must_save(destroy_doomed, &has_destroyed);
    lose_instance();
    restore_instance();

    must_alloc(client, doomed[1], 20000);
    EXPECT(*(char *)hd_deref(client, kept) == 7 && !hd_deref(client, freed));
}

TEST_WITH(placeholders_stay_filled_or_fillable, TEST_ONCE)
{
    hd_arena arena = make_value_arena(HD_ARENA_PERSISTENT);
    hd_handle seven = make_int(arena, 7);
    hd_handle filled;
    hd_handle open;

    OK(hd_value_new_placeholder(client, arena, &filled));
    OK(hd_value_new_placeholder(client, arena, &open));
    hd_handle root = make_pair(arena, make_pair(arena, filled, seven), open);
    OK(hd_value_fill(client, filled, seven));
    OK(hd_name_bind(client, "root", root));
    save_and_restore();

    EXPECT(int_of(filled) == 7 && make_int(arena, 7) == seven);
    OK(hd_value_fill(client, open, root));
    EXPECT(element_of(element_of(root, 1), 1) == open);
}

static void truncate_file(hd_arena arena, const char *suffix)
{
    char path[128];

    snprintf(path, sizeof(path), "/dev/shm/handled.%s.%u.%s", test_daemon.instance,
             hd_arena_id(arena), suffix);
    ck_assert_int_eq(truncate(path, 0), 0);
}

static int note_info(void *out, const struct hd_save_info *info)
{
    *(struct hd_save_info *)out = *info;
    return 0;
}

TEST_WITH(a_damaged_arena_is_counted_and_its_handles_stay_stale, TEST_ONCE)
{
    hd_arena damaged = must_create(client, &persistent);
    hd_handle lost = must_alloc(client, damaged, 8);
    hd_handle kept = must_alloc(client, must_create(client, &persistent), 8);
    struct hd_save_info info;

    hd_disconnect(client);
    daemon_stop(&test_daemon);
    truncate_file(damaged, "table");
    test_start();
    must_save(note_info, &info);
    EXPECT(info.is_complete && info.arenas == 1 && info.damaged_arenas == 1);
    OK(hd_arena_destroy(client, damaged));
    lose_instance();
    restore_instance();

    must_alloc(client, must_create(client, NULL), 8);
    EXPECT(hd_deref(client, kept) && !hd_deref(client, lost));
}

TEST_WITH(data_that_a_writer_has_truncated_does_not_stop_the_save, TEST_ONCE)
{
    hd_arena arena = must_create(client, &persistent);
    hd_handle small = must_alloc(client, arena, 8);
    hd_handle large = must_alloc(client, arena, 20000);

    *(char *)hd_deref(client, small) = *(char *)hd_deref(client, large) = 1;
    truncate_file(arena, "data");
    save_and_restore();
    EXPECT(*(char *)hd_deref(client, small) == 0 && *(char *)hd_deref(client, large) == 0);
}

TEST_WITH(a_save_that_begins_after_its_caller_gave_up_keeps_nothing, TEST_ONCE)
{
    hd_client *other = must_connect();

    make_ballast();
    hd_arena unwritten = must_create(client, &persistent);
    kill(test_daemon.pid, SIGSTOP);
    waitpid(test_daemon.pid, NULL, WUNTRACED);
    hd_set_timeout(client, 20);
    FAILS(hd_save(client, STDOUT_FILENO, NULL, NULL), ETIMEDOUT);
    kill(test_daemon.pid, SIGCONT);
    hd_set_timeout(client, 0);

    status_info(other); /* after this, the save has begun */
    OK(hd_arena_destroy(other, unwritten));
    EVENTUALLY(status_info(client).arenas == 1);
    hd_disconnect(other);
}
