/* handlectl on arenas: making and changing them, and seeing where their memory is. */
#include "shm/table.h"
#include "tests/support/cli.h"

#include <fcntl.h>
#include <handled/json.h>

CLI_TEST(status_and_list_describe_what_create_made)
{
    PRINTS("no arenas\n", "handlectl list");
    PRINTS("[]\n", "handlectl --json list");
    PRINTS("", "handlectl create frames --max-bytes '1.5 gb' --max-objects 9 --mode 0640");
    JSON_HOLDS("j[\"kind\"] == \"values\" and j[\"id\"] == 2",
               "handlectl --json create v --values");
    RUN("printf abc | handlectl put frames -");
    REFUSED("exists already", "handlectl create frames");

    MATCHES(RUN("handlectl list"), "^ 1  frames  bytes +persistent .* 0640 +1 +16 B .* 1.5 GiB$");
    JSON_HOLDS("[j[0][k] for k in (\"id\", \"name\", \"objects\", \"bytes\", \"max_bytes\", "
               "\"max_objects\")] == [1, \"frames\", 1, 16, 3 << 29, 9]",
               "handlectl --json list");
    MATCHES(RUN("handlectl status"), "^arenas +2$");
    JSON_HOLDS("j[\"arenas\"] == 2 and j[\"unlinked\"] is False", "handlectl --json status");
    PRINTS("v\n", "handlectl destroy frames && handlectl list --quiet");
    REFUSED("no arena is named \"frames\"", "handlectl destroy frames");
    REFUSED("no arena has the id", "handlectl show 70000");
}

CLI_TEST(a_name_that_is_another_arenas_id_is_never_guessed)
{
    cli_arena("first");
    cli_arena("1");
    cli_arena("7");

    CONTAINS(RUN("handlectl show 7"), "7 (id 3)");
    REFUSED("ambiguous", "handlectl destroy 1");
    REFUSED("no arena has the id", "handlectl show --by-number 7");
    CONTAINS(RUN("handlectl show --by-number 1"), "first (id 1)");
    PRINTS("first\n7\n", "handlectl destroy --by-name 1 && handlectl list -q");
}

CLI_TEST(chmod_takes_octal_and_symbols)
{
    hd_arena arena = cli_arena("a");

    PRINTS("", "handlectl chmod a 644");
    ck_assert_uint_eq(arena_info(client, arena).mode, 0644);
    JSON_HOLDS("j[\"mode\"] == \"0460\"", "handlectl --json chmod a g+w,o=,u-w");
    JSON_HOLDS("j[\"mode\"] == \"0000\"", "handlectl --json create shut --mode 0");
}

#define AS_USER "setpriv --reuid 4001 --regid 4001 --clear-groups ./handlectl "

CLI_TEST_WITH(another_user_gets_what_chown_and_chmod_give, TEST_ROOT)
{
    hd_arena arena = cli_arena("a");
    hd_handle handle = cli_object(arena, "secret");

    RUN("install -m 755 \"$(command -v handlectl)\" .");
    PRINTS("no arenas\n", AS_USER "list");
    REFUSED("permission denied", AS_USER "get " HANDLE, handle);
    REFUSED("permission denied", AS_USER "check");
    MATCHES(RUN(AS_USER "explain " HANDLE, handle), "^state +forbidden$");

    OK(hd_retain(client, handle, NULL));
    PRINTS("secret", "handlectl chown a :4001 && handlectl chmod a g+r && " AS_USER "get " HANDLE,
           handle);
    REFUSED("may only read", AS_USER "free " HANDLE, handle);
    MATCHES(RUN(AS_USER "show a"), " 6 B  live .* client [0-9]+$");
    PRINTS("no arenas to trim\n", AS_USER "trim");

    RUN("handlectl chown a 4001:root && " AS_USER "chmod a 0 && " AS_USER "chmod a 600");
    struct hd_arena_info info = arena_info(client, arena);
    EXPECT(info.uid == 4001 && info.gid == 0 && info.mode == 0600);
}

CLI_TEST(show_and_clients_say_who_keeps_freed_memory)
{
    hd_arena arena = cli_arena("frames");
    hd_handle freed = must_alloc(client, arena, MIB), owned;
    struct hd_alloc_options options = {.type = "frame", .flags = HD_ALLOC_OWNED};

    OK(hd_alloc_with(client, arena, MIB, 1, &options, &owned));
    OK(hd_name_bind(client, "title", cli_object(arena, "named")));
    cli_object(arena, "forgotten");
    HD_SCOPE(scope, client);
    EXPECT(hd_pin(&scope, freed) && hd_pin(&scope, freed) && hd_pin(&scope, owned));
    OK(hd_free(client, freed));

    const char *shown = RUN("handlectl show frames");
    MATCHES(shown, "^occupancy +\\[#+!+[.]*\\]$");
    MATCHES(shown, "^! held +1 +1.0 MiB");
    MATCHES(shown, "^  pinned +2 +2.0 MiB");
    MATCHES(shown, "^  unclaimed +1 +9 B");
    MATCHES(shown, "cli_arenas +1 +1.0 MiB +3 +0 +0 +1.0 MiB$");
    MATCHES(shown, "^ +16 B +2 +14 B  #{30}$");
    MATCHES(shown, "1.0 MiB  freed .* cli_arenas\\[[0-9]+\\]$");
    MATCHES(shown, "1.0 MiB  live +frame +cli_arenas\\[[0-9]+\\] +- +cli_arenas");
    MATCHES(shown, "5 B  live .* title ");
    CONTAINS(RUN("handlectl show frames --limit 1"), "and 3 more");
    JSON_HOLDS("len(j[\"handles\"]) == 4 and j[\"handles\"][0][\"holders\"] == "
               "[j[\"clients\"][0][\"id\"]]",
               "handlectl --json show frames");
    MATCHES(RUN("handlectl explain " HANDLE, freed), "^held by +cli_arenas");
    MATCHES(RUN("handlectl clients"), "cli_arenas +0 +0 B +1 +1.0 MiB +0 B +3 +0 +0 +1.0 MiB$");
    JSON_HOLDS("(j[0][\"pins\"], j[0][\"held_bytes\"]) == (3, 1 << 20)",
               "handlectl --json clients");

    struct outcome destroyed = shell("handlectl destroy frames");
    ck_assert_int_eq(destroyed.status, 0);
    CONTAINS(destroyed.err, "pins still hold 2.0 MiB");
    MATCHES(RUN("handlectl show 1"), "^lifetime +destroyed");
}

CLI_TEST(show_finds_the_largest_among_many_objects)
{
    static hd_handle handles[10000];
    hd_arena arena = must_create(client, NULL);

    OK(hd_alloc_many(client, arena, 8, COUNT_OF(handles) / 2, handles));
    must_alloc(client, arena, 100000);
    OK(hd_alloc_many(client, arena, 8, COUNT_OF(handles) / 2, handles));

    const char *shown = RUN("handlectl show 1 --limit 1");
    MATCHES(shown, "^lifetime +ends with cli_arenas");
    MATCHES(shown, "^0x.* 97.7 KiB  live");
    CONTAINS(shown, "and 10000 more");
    PRINTS("10001\n", "handlectl show 1 --all | grep -c ^0x");
}

CLI_TEST(trim_and_gc_give_memory_back)
{
    hd_arena bytes = cli_arena("bytes");
    hd_arena values =
        must_create(client, &(struct hd_arena_options){.name = "values", .flags = HD_ARENA_VALUES});
    hd_handle cycle;

    OK(hd_free(client, must_alloc(client, bytes, MIB)));
    MATCHES(RUN("handlectl trim bytes"), "^ 1  bytes +0 +0 +0 B");
    ck_assert_uint_eq(arena_info(client, bytes).resident_bytes, 0);

    OK(hd_value_new_array(client, values, &cycle));
    OK(hd_value_append(client, cycle, cycle));
    OK(hd_release(client, cycle));
    JSON_HOLDS("[(a[\"name\"], a[\"objects\"], a[\"collected_objects\"]) for a in j] == "
               "[(\"values\", 0, 1)]",
               "handlectl --json gc");
    CONTAINS(RUN("handlectl gc values"), "COLLECTED");
}

static void damage_table(hd_arena arena)
{
    char path[128];

    snprintf(path, sizeof(path), "/dev/shm/handled.%s.%u.table", test_daemon.instance,
             hd_arena_id(arena));
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    EXPECT(pwrite(fd, &(uint32_t){UINT32_MAX}, 4, offsetof(struct table, mode)) == 4);
    close(fd);
}

CLI_TEST(check_finds_damage_and_destroy_removes_it)
{
    hd_arena arena = cli_arena("broken");

    cli_object(arena, "x");
    cli_arena("whole");
    CONTAINS(RUN("handlectl check"), "ok");
    PRINTS("{\"ok\":true,\"problems\":[]}\n", "handlectl --json check");

    damage_table(arena);
    struct outcome check = shell("handlectl check");
    ck_assert_int_eq(check.status, 1);
    CONTAINS(check.out, "its counts are impossible");
    CONTAINS(check.err, "found 1 inconsistency");
    check = shell("handlectl --json check");
    ck_assert_int_eq(check.status, 1);
    cli_check_json(check.out, "not j[\"ok\"] and len(j[\"problems\"]) == 1");

    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    MATCHES(RUN("handlectl status"), "^damaged +1");
    MATCHES(RUN("handlectl list"), "^ 1 .* damaged ");
    MATCHES(RUN("handlectl show 1"), "^damaged .*impossible");
    REFUSED("impossible", "echo x | handlectl put 1 -");
    PRINTS("whole\n", "handlectl destroy broken && handlectl list -q");
    RUN("handlectl check");
}
