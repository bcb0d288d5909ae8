/* handlectl on objects, names and documents. */
#include "tests/support/cli.h"

#include <fcntl.h>
#include <signal.h>
#include <termios.h>

CLI_TEST(put_and_get_keep_every_byte_of_files_and_pipes)
{
    static const unsigned sizes[] = {0, 1, 4 * MIB, 9 * MIB + 1};

    cli_arena("a");
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        PRINTS("",
               "head -c %u /dev/urandom >file && handlectl get $(handlectl put a file) | cmp - "
               "file && "
               "handlectl get $(cat file | TMPDIR=. handlectl put a -) | cmp - file",
               sizes[i]);
    PRINTS("", "handlectl get $(handlectl put a /proc/version) | cmp - /proc/version");
    MATCHES(RUN("handlectl put a - </dev/null"), "^0x[0-9a-f]{16}$");
    JSON_HOLDS("j[\"size\"] == 2 and len(j[\"handle\"]) == 18",
               "printf 'A\\377' | handlectl --json put a - --name n --type t");
    JSON_HOLDS("j[\"hex\"] == \"41ff\" and j[\"type\"] == \"t\"", "handlectl --json get n");
    PRINTS("00000000  41 ff                                             |A.|\n00000002\n",
           "handlectl get --hex n");
}

CLI_TEST_WITH(put_does_not_keep_a_pipe_in_its_own_memory, TEST_UNSANITIZED)
{
    hd_arena arena = cli_arena("a");

    RUN("ulimit -d 24000; head -c 48M /dev/zero | TMPDIR=. handlectl put a -");
    ck_assert_uint_eq(arena_info(client, arena).bytes, 48 * MIB);
}

CLI_TEST(a_put_that_fails_leaves_nothing)
{
    hd_arena arena =
        must_create(client, &(struct hd_arena_options){.name = "a", .max_bytes = 6 * MIB});

    OK(hd_name_bind(client, "taken", cli_object(arena, "x")));
    REFUSED("cannot open absent: No such file", "handlectl put a absent");
    REFUSED("cannot read .: Is a directory", "handlectl put a .");
    REFUSED("exists already", "handlectl put a - --name taken </dev/null");
    REFUSED("room for at most 6.0 MiB", "TMPDIR=. handlectl put a /dev/zero");
    REFUSED("arena \"a\"", "truncate -s 7M large && handlectl put a large");
    REFUSED("TMPDIR", "ulimit -f 1; head -c 5M /dev/zero | TMPDIR=. handlectl put a -");
    REFUSED("No space left", "echo x | handlectl put a - --name new >/dev/full");
    REFUSED("holds values", "handlectl create v --values && handlectl put v large");
    ck_assert_uint_eq(arena_info(client, arena).objects, 1);
    PRINTS("taken\n", "handlectl names -q");
}

CLI_TEST(put_stores_several_files_in_order_or_none)
{
    hd_arena arena = cli_arena("a");

    RUN("for i in $(seq 300); do echo $i >$i; done");
    REFUSED("cannot open absent", "handlectl put a 1 2 absent");
    REFUSED("No space left", "handlectl put a 1 2 >/dev/full");
    REFUSED("No space left", "handlectl put a $(seq 300) >/dev/full");
    EVENTUALLY(arena_info(client, arena).objects == 0);

    PRINTS("2\npipe\n1\n", "echo pipe | handlectl put a 2 - 1 | xargs -n1 handlectl get");
    JSON_HOLDS("[each[\"size\"] for each in j] == [2, 4]", "handlectl --json put a 1 100");
    PRINTS("300\n", "ulimit -n 40; handlectl put a $(seq 300) | sort -u | wc -l");
    ck_assert_uint_eq(arena_info(client, arena).objects, 305);
}

CLI_TEST(put_replaces_a_name_and_frees_only_what_nothing_else_needs)
{
    hd_arena arena = cli_arena("a");
    const char *replace = "handlectl put a - --name n --replace";
    hd_handle old;
    void *pinned;

    RUN("echo 1 | %s", replace);
    OK(hd_name_lookup(client, "n", &old));
    OK(hd_retain(client, old, &pinned));
    PRINTS("2\n", "echo 2 | %s >/dev/null && handlectl get n", replace);
    EXPECT(!hd_deref(client, old) && *(char *)pinned == '1');

    RUN("handlectl bind other n && echo 3 | %s", replace);
    OK(hd_name_lookup(client, "n", &old));
    OK(hd_adopt(client, old));
    PRINTS("4\n2\n", "echo 4 | %s >/dev/null && handlectl get n && handlectl get other", replace);
    EXPECT(hd_deref(client, old));

    REFUSED("No space left", "echo 5 | %s >/dev/full", replace);
    REFUSED("cannot open", "handlectl put a absent --name n --replace");
    PRINTS("4\n", "handlectl get n");
    ck_assert_uint_eq(arena_info(client, arena).objects, 3);

    RUN("echo 1 | handlectl json load document - && handlectl queue create a jobs");
    REFUSED("kind \"value\"", "handlectl put a /dev/null --name document --replace");
    REFUSED("kind \"queue\"", "handlectl put a /dev/null --name jobs --replace");
}

CLI_TEST(puts_that_race_for_a_name_never_unbind_it_and_leave_one_object)
{
    hd_arena arena = cli_arena("a");
    struct hd_event event;
    size_t changes = 0;

    OK(hd_watch_name(client, "n", NULL));
    RUN("seq 24 | xargs -P8 -I{} handlectl put a /proc/version --name n --replace");
    ck_assert_uint_eq(arena_info(client, arena).objects, 1);
    for (; hd_event_next(client, &event) == 0; changes++)
        EXPECT(event.handle != HD_NULL);
    ck_assert_uint_eq(changes, 24);
}

CLI_TEST(names_takes_a_prefix)
{
    hd_handle object = cli_object(cli_arena("a"), "x");

    RUN("for name in user.10 user.9 users a.user.; do handlectl bind $name " HANDLE "; done",
        object);
    PRINTS("user.9\nuser.10\n", "handlectl names -q user.");
    PRINTS("4\n", "handlectl names -q '' | wc -l");
    JSON_HOLDS("[each[\"name\"] for each in j] == [\"users\"]", "handlectl --json names users");
    PRINTS("no names with that prefix\n[]\n", "handlectl names 'u*'; handlectl --json names x");
}

struct stalled_put {
    pid_t pid;
    int master, terminal;
};

/* Its progress goes to a terminal whose output is suspended, so it stops halfway. */
static struct stalled_put stall_put(hd_arena arena)
{
    struct stalled_put put = {.master = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC)};

    EXPECT(put.master >= 0 && unlockpt(put.master) == 0);
    put.terminal = open(ptsname(put.master), O_RDWR | O_NOCTTY | O_CLOEXEC);
    EXPECT(tcflow(put.terminal, TCOOFF) == 0);
    const char *pid =
        RUN("truncate -s 9M file; handlectl put a file --name n >handle 2>%s & echo $!",
            ptsname(put.master));
    put.pid = (pid_t)strtol(pid, NULL, 10);
    EXPECT(put.pid > 0);
    EVENTUALLY(arena_info(client, arena).objects == 1);
    return put;
}

static void expect_nothing_left(hd_arena arena, struct stalled_put put)
{
    EVENTUALLY(arena_info(client, arena).objects == 0);
    PRINTS("no names\n", "handlectl names; cat handle");
    close(put.terminal);
    close(put.master);
}

CLI_TEST(a_put_that_is_killed_leaves_nothing)
{
    hd_arena arena = cli_arena("a");
    struct stalled_put put = stall_put(arena);

    EXPECT(kill(put.pid, SIGKILL) == 0);
    expect_nothing_left(arena, put);
}

CLI_TEST(a_file_that_shrinks_or_grows_meanwhile_is_not_stored)
{
    hd_arena arena = cli_arena("a");

    for (int size = 8; size <= 10; size += 2) {
        struct stalled_put put = stall_put(arena);
        RUN("truncate -s %dM file", size);
        EXPECT(tcflow(put.terminal, TCOON) == 0);
        expect_nothing_left(arena, put);
    }
}

CLI_TEST(a_terminal_gets_progress_and_text_but_no_binary)
{
    OK(hd_name_bind(client, "text", cli_object(cli_arena("a"), "grüß\n")));
    RUN("truncate -s 8M file; printf '\\033]0;x\\007' | handlectl put a - --name controls");

    CONTAINS(cli_on_terminal("handlectl put a file").out, "stored 4.0 MiB of 8.0 MiB (50%)");
    CONTAINS(cli_on_terminal("cat file | TMPDIR=. handlectl put a -").out, "received 4.0 MiB");
    ck_assert_str_eq(cli_on_terminal("handlectl get text").out, "grüß\r\n");

    struct outcome binary = cli_on_terminal("handlectl get controls");
    EXPECT(binary.status == 1 && strstr(binary.out, "add --hex") && !strchr(binary.out, '\033'));
}

CLI_TEST(get_is_whole_though_the_object_is_freed_meanwhile)
{
    cli_arena("a");
    PRINTS("", "head -c 1M /dev/urandom >file && handle=$(handlectl put a file) && "
               "handlectl get $handle | { dd bs=1 count=1 status=none && handlectl free $handle && "
               "handlectl trim a >/dev/null && head -c 1M /dev/zero | handlectl put a - >/dev/null "
               "&& cat; } | cmp - file");
}

CLI_TEST(a_handle_is_hex_or_decimal_or_a_name)
{
    hd_arena arena = cli_arena("a");
    hd_handle one = cli_object(arena, "one"), two = cli_object(arena, "two");

    PRINTS("one", "handlectl get %" PRIu64, one);
    PRINTS("one", "handlectl get %016" PRIx64, one);
    PRINTS("one", "handlectl get '0X%" PRIX64 "\r'", one);
    MATCHES(RUN("handlectl explain -2"), "^handle +0xfffffffffffffffe$");
    MATCHES(RUN("handlectl explain -9223372036854775808"), "^handle +0x8000000000000000$");
    MISUSED("not a handle", "handlectl get -9223372036854775809");
    MISUSED("not a handle", "handlectl get 18446744073709551616");
    MISUSED("not a handle", "handlectl get 0x12g");
    REFUSED("no such name", "handlectl get nothing");

    PRINTS("two", "handlectl bind 2024 " HANDLE " && handlectl get 2024", two);
    RUN("handlectl bind %" PRIu64 " 2024", one);
    REFUSED("ambiguous", "handlectl free %" PRIu64, one);
    PRINTS("two", "handlectl get --by-name %" PRIu64, one);
    PRINTS("one", "handlectl get --by-number %" PRIu64, one);
}

CLI_TEST(explain_follows_a_handle_through_its_life)
{
    hd_arena arena = cli_arena("a");
    hd_handle handle = cli_object(arena, "x"), foreign;

    MATCHES(RUN("handlectl explain 0"), "^state +null$");
    MATCHES(RUN("handlectl explain " HANDLE, handle + 9), "^state +never issued$");
    JSON_HOLDS("(j[\"state\"], j[\"size\"], j[\"arena_name\"]) == (\"live\", 1, \"a\")",
               "handlectl --json explain " HANDLE, handle);
    JSON_HOLDS("j[\"arena\"] == 1", "handlectl --json free " HANDLE, handle);
    MATCHES(RUN("handlectl explain " HANDLE, handle), "^state +freed$");
    REFUSED("stale: its object has been freed", "handlectl free " HANDLE, handle);
    REFUSED("stale: its object has been freed", "handlectl get " HANDLE, handle);

    OK(hd_foreign_create(client, arena, 7, &foreign));
    REFUSED("is foreign", "handlectl get " HANDLE, foreign);
    MATCHES(RUN("handlectl explain " HANDLE, foreign), "^kind +foreign$");
    JSON_HOLDS("j[\"name\"] == \"a\"", "handlectl --json destroy a");
    MATCHES(RUN("handlectl explain " HANDLE, handle), "^state +arena destroyed$");
}

CLI_TEST(names_are_bound_replaced_awaited_and_removed)
{
    hd_arena arena = cli_arena("a");
    hd_handle one = cli_object(arena, "one"), two = cli_object(arena, "two");

    REFUSED("timed out", "handlectl wait n --timeout 10ms");
    PRINTS("one", "handlectl get $(handlectl wait n) & handlectl bind n " HANDLE "; wait", one);
    REFUSED("--replace", "handlectl bind n " HANDLE, two);
    REFUSED("\"n\"", "handlectl bind n " HANDLE " --expect " HANDLE, two, two);
    REFUSED("\"n\"", "handlectl unbind n --expect " HANDLE, two);
    REFUSED("null handle", "handlectl bind n 0 --expect n");
    PRINTS("two", "handlectl bind n " HANDLE " --expect " HANDLE " && handlectl get n", two, one);
    JSON_HOLDS("j[\"previous\"] != j[\"handle\"]", "handlectl --json bind --replace n " HANDLE,
               one);
    JSON_HOLDS("j[\"name\"] == \"n\"", "handlectl --json wait n --timeout 0");
    MATCHES(RUN("handlectl names"), "^n +0x[0-9a-f]{16} +1  a +bytes +3 B");
    JSON_HOLDS("(j[0][\"name\"], j[0][\"size\"]) == (\"n\", 3)", "handlectl --json names");
    PRINTS("one", "handlectl unbind n && handlectl get " HANDLE, one);
    REFUSED("no such name", "handlectl unbind n");
}

CLI_TEST(documents_are_loaded_read_changed_and_dropped)
{
    PRINTS("", "echo '{\"b\": [1], \"a/b\": \"x\"}' | handlectl json load d -");
    PRINTS("\"x\"\n", "handlectl json get d /a~1b");
    PRINTS("", "handlectl json set d /b/- -1.5 && echo null | handlectl json set d /c -");
    PRINTS("{\"b\":[1,-1.5],\"a/b\":\"x\",\"c\":null}\n", "handlectl json get d ''");
    CONTAINS(RUN("handlectl json get d /b --pretty"), "[\n ");
    CONTAINS(RUN("handlectl get d"), "-1.5");

    REFUSED("cannot load bad: line 2", "printf '[1,\\nx]' >bad; handlectl json load d bad");
    REFUSED("too large", "truncate -s 2G huge; handlectl json load d huge");
    REFUSED("needs quotes", "handlectl json set d /c word");
    REFUSED("no member \"z\"", "handlectl json get d /z");
    REFUSED("value", "handlectl free d");
    PRINTS("1\n", "handlectl json get d /b/0");

    JSON_HOLDS("j[\"handle\"].startswith(\"0x\")", "handlectl --json json set d /c '\"\\u009b\"'");
    CONTAINS(cli_on_terminal("handlectl json get d /c").out, "\"\\u009b\"");
    PRINTS("100000\n", "(echo [; seq -s, 100000; echo ]) | handlectl json load d - && "
                       "handlectl json get d /99999");
    JSON_HOLDS("j[\"handle\"] is None", "handlectl --json json drop d");
    REFUSED("no document", "handlectl json drop d");
}
