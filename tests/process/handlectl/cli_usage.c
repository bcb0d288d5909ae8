/* handlectl's command line, its output streams, and names that are hard to show. */
#include "tests/support/cli.h"

#include <limits.h>

#define HOSTILE "a\"b\\c\n\033[31m\xc2\x9b\xe2\x80\xae\xff$(touch x)"
#define HOSTILE_SHOWN "a\"b\\\\c\\x0a\\x1b[31m\\xc2\\x9b\\xe2\\x80\\xae\\xff$(touch x)"

/* Files of the source tree, in which the tests are started. */
static char completion[PATH_MAX], manual[PATH_MAX];

__attribute__((constructor)) static void find_sources(void)
{
    if (!realpath("client/handlectl/completion.bash", completion) ||
        !realpath("docs/man/handlectl.1", manual))
        abort();
}

CLI_TEST_WITH(wrong_usage_is_2_even_without_a_daemon, TEST_NO_DAEMON)
{
    static const char *const cases[][2] = {
        {"", "no command"},
        {"lsit", "did you mean `handlectl list`?"},
        {"stat", "did you mean `handlectl status`?"},
        {"ls", "did you mean `handlectl list`?"},
        {"json lod a b", "did you mean `handlectl json load`?"},
        {"json", "one of load, get, set, delete, incr, patch, merge and drop"},
        {"frobnicate", "--help` lists them"},
        {"list --jsno", "did you mean --json?"},
        {"list --hex", "list does not take --hex"},
        {"list --json=1", "takes no value"},
        {"list -q --json", "exclude each other"},
        {"list --socket", "needs a value"},
        {"list extra", "unexpected operand \"extra\""},
        {"put a", "usage: handlectl put ARENA FILE|-"},
        {"put a b c --name n", "--name is for one file"},
        {"put a b --replace", "needs --name"},
        {"put a - b -", "only once"},
        {"show ''", "is empty"},
        {"create a --max-bytes 12Q", "is not a size"},
        {"create a --max-bytes -5", "negative"},
        {"create a --max-bytes 0", "above 0"},
        {"create a --max-objects 1e3", "not a whole number"},
        {"create a --mode 888", "not a mode"},
        {"create a --group no-such-group", "there is no group"},
        {"chmod a g+x", "not a mode"},
        {"chown a no-such-user", "there is no user"},
        {"wait a --timeout soon", "not a time"},
        {"top --sort colour", "there are ID, NAME"},
        {"top --interval 0", "at least"},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++)
        MISUSED(cases[i][1], "handlectl %s", cases[i][0]);
    REFUSED(test_daemon.socket, "handlectl status");
}

CLI_TEST_WITH(every_command_has_examples_and_is_in_the_man_page, TEST_NO_DAEMON)
{
    PRINTS("handlectl " HD_VERSION "\n", "handlectl --version");
    JSON_HOLDS("j[\"version\"] == \"" HD_VERSION "\"", "handlectl --json --version");
    CONTAINS(RUN("handlectl create --help"), "--max-bytes SIZE");
    JSON_HOLDS("len(j) == 40 and \"--all\" in j[2][\"options\"]", "handlectl help --json");
    PRINTS("",
           "tr -d '\\\\' <'%s' >manual; handlectl --json help >help; "
           "grep -o '\"--[a-z-]*' help | tr -d '\"' | sort -u | while read -r option; do "
           "  grep -qe \"$option\" manual || echo \"$option\"; done; "
           "grep -o '\"command\":\"[a-z ]*' help | cut -c12- | while read -r name; do "
           "  handlectl help $name | grep -q \"^  handlectl .*$name\" || echo \"$name\"; "
           "  grep -qE \"^[.]BI? .?$name\" manual || echo \"$name\"; done",
           manual);
}

CLI_TEST(options_stand_anywhere_until_two_dashes)
{
    RUN("HANDLED_SOCKET=absent handlectl --mode=640 create --socket %s -- --json",
        test_daemon.socket);
    JSON_HOLDS("j[0][\"name\"] == \"--json\" and j[0][\"mode\"] == \"0640\"",
               "handlectl list --json");
}

CLI_TEST(a_failed_write_is_reported_and_a_closed_pipe_is_not)
{
    hd_handle large = must_alloc(client, cli_arena("a"), 4 * MIB);

    REFUSED("cannot write to standard output: No space left", "handlectl list >/dev/full");
    REFUSED("No space left", "handlectl get " HANDLE " >/dev/full", large);
    REFUSED("Bad file descriptor", "handlectl status >&-");
    PRINTS("1\n", "(handlectl get " HANDLE "; echo $? >status) | true; cat status", large);
}

CLI_TEST(colour_needs_a_terminal_and_honours_no_color)
{
    cli_arena("a");
    CONTAINS(cli_on_terminal("handlectl list").out, "\033[1mNAME\033[0m");
    EXPECT(!strchr(RUN("TERM=xterm handlectl show a"), '\033'));
    EXPECT(!strchr(cli_on_terminal("NO_COLOR=1 handlectl show a").out, '\033'));
    EXPECT(!strchr(cli_on_terminal("handlectl --json show a").out, '\033'));
}

CLI_TEST(tables_align_by_display_width_in_any_locale)
{
    cli_arena("日本語");
    cli_arena("e\xcc\x81");
    cli_arena("plain");

    const char *table = RUN("LC_ALL=C handlectl list");
    CONTAINS(table, "ID  NAME    KIND");
    CONTAINS(table, " 1  日本語  bytes");
    CONTAINS(table, " 2  e\xcc\x81       bytes");
    CONTAINS(table, " 3  plain   bytes");
}

CLI_TEST(a_hostile_name_is_text_in_every_output)
{
    static const char *const commands[] = {
        "list", "list -q", "show 1", "names", "trim", "explain \"$NAME\"", "top --interval 10ms",
    };
    hd_handle handle;

    OK(hd_alloc_with(client, cli_arena(HOSTILE), 1, 1, &(struct hd_alloc_options){.type = HOSTILE},
                     &handle));
    OK(hd_name_bind(client, HOSTILE, handle));
    setenv("NAME", HOSTILE, 1);
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        const char *output = RUN("handlectl %s", commands[i]);
        CONTAINS(output, HOSTILE_SHOWN);
        EXPECT(!strpbrk(output, "\033\x9b\xae\xff"));
    }
    EXPECT(!strpbrk(REFUSED("exists", "handlectl create \"$NAME\"").err, "\033\x9b\xae\xff"));
    REFUSED("\\x0a\\x1b[31m", "handlectl put 1 \"$NAME\"");
    MISUSED("\\x0a\\x1b[31m", "handlectl \"$NAME\"");

    EXPECT(!strpbrk(RUN("handlectl --json show 1"), "\033\x9b\xae\xff"));
    JSON_HOLDS("j[0][\"name\"] == \"a\\\"b\\\\c\\n\\x1b[31m\\x9b\\u202e\\ufffd$(touch x)\" and "
               "bytes.fromhex(j[0][\"name_hex\"]) == __import__(\"os\").environb[b\"NAME\"]",
               "handlectl --json list");
    CONTAINS(RUN("handlectl metrics"), "arena=\"a\\\"b\\\\c\\\\x0a\\\\x1b[31m");
}

CLI_TEST(metrics_pass_promtool_and_count_requests)
{
    hd_arena missing;

    cli_object(cli_arena("frames"), "x");
    cli_arena(HOSTILE);
    FAILS(hd_arena_open(client, "missing", &missing), ENOENT);

    const char *metrics = RUN("handlectl metrics | tee metrics");
    CONTAINS(metrics, "\nhandled_arena_objects{id=\"1\",arena=\"frames\"} 1\n");
    CONTAINS(metrics, "\nhandled_requests_total{request=\"create_arena\"} 2\n");
    CONTAINS(metrics, "\nhandled_request_errors_total{request=\"open_arena\"} 1\n");
    CONTAINS(metrics, "_seconds_bucket{request=\"create_arena\",le=\"+Inf\"} 2\n");
    PRINTS("", "promtool check metrics <metrics");
    JSON_HOLDS("[(r[\"count\"], r[\"errors\"]) for r in j if r[\"request\"] == \"open_arena\"] == "
               "[(1, 1)]",
               "handlectl --json metrics");
}

static const char *complete(const char *words)
{
    return RUN("bash -c '. \"$0\"; COMP_WORDS=(handlectl \"$@\"); COMP_CWORD=$#; "
               "_handlectl handlectl \"${COMP_WORDS[-1]}\"; echo \"${COMPREPLY[*]}\"' '%s' %s",
               completion, words);
}

CLI_TEST(bash_completes_commands_options_arenas_names_and_files)
{
    OK(hd_name_bind(client, "latest", cli_object(cli_arena("frames"), "x")));
    cli_arena("f $(touch x)");

    ck_assert_str_eq(complete("c"), "clients check create chmod chown contents\n");
    ck_assert_str_eq(complete("--json json ''"), "load get set delete incr patch merge drop\n");
    ck_assert_str_eq(complete("help ex"), "explain\n");
    ck_assert_str_eq(complete("create --max"), "--max-bytes --max-objects\n");
    ck_assert_str_eq(complete("show --limit 5 f"), "frames f\\ \\$\\(touch\\ x\\)\n");
    ck_assert_str_eq(complete("get ''"), "latest\n");
    ck_assert_str_eq(complete("put frames lo"), "log\n");
    ck_assert_str_eq(complete("put frames log lo"), "log\n");
    ck_assert_str_eq(complete("names l"), "latest\n");
    RUN("handlectl queue create frames jobs");
    ck_assert_str_eq(complete("queue ''"), "create send receive end show\n");
    ck_assert_str_eq(complete("queue create --capacity 8 fr"), "frames\n");
    ck_assert_str_eq(complete("queue create frames ''"), "\n");
    ck_assert_str_eq(complete("queue send ''"), "jobs\n");
    EXPECT(access("x", F_OK) < 0);
}
