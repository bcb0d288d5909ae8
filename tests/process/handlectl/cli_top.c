/* handlectl top, in a tmux server of the test's own. */
#include "tests/support/cli.h"

#define TMUX "tmux -u -S tmux.socket -f /dev/null "

/* The time-out ends the server too, should the test fail. */
static void start_top(void)
{
    RUN("SHELL=/bin/sh " TMUX "new-session -d -x 100 -y 12 "
        "'timeout --foreground 100 handlectl top --interval 100ms; echo $? >status'");
}

/* Its lines are joined with bars, so that a pattern can say what comes before what. */
static bool screen_has(const char *pattern)
{
    usleep(30000);
    return shell(TMUX "capture-pane -p | tr '\\n' '|' | tee screen | grep -qE '%s'", pattern)
               .status == 0;
}

static void await_screen(const char *pattern)
{
    for (int tries = 0; !screen_has(pattern); tries++)
        ck_assert_msg(tries < 400, "no /%s/ in: %s", pattern, shell("tr '|' '\\n' <screen").out);
}

static void press(const char *keys, const char *pattern)
{
    RUN(TMUX "send-keys %s", keys);
    await_screen(pattern);
}

static void quit_top(void)
{
    RUN(TMUX "send-keys q");
    EVENTUALLY(strcmp(shell("cat status").out, "0\n") == 0);
}

CLI_TEST(top_sorts_scrolls_and_fits_the_terminal)
{
    must_alloc(client, cli_arena("small\033[2J"), 100000);
    must_alloc(client, cli_arena("日本語の大きな名前を持つアリーナ"), MIB);
    RUN("for i in 3 4 5 6 7 8 9; do handlectl create empty$i; done");
    start_top();

    await_screen("1-7 of 9, by RESIDENT, descending.*USER.*日本語.*small.x1b.2J.*empty3");
    press("End", "3-9 of 9.*empty9");
    press("Home r", "ascending.*empty3.*empty9");
    press("Left", "by NAME, ascending");
    press("'>' '>'", "by OBJECTS, descending.*small.*日本語");
    press("Tab", "REQ/S.*cli_top");
    press("Tab", "ALLOC/S");

    RUN(TMUX "resize-window -x 30 -y 8");
    await_screen("[|]ID  NAME +OBJECTS[|] 1 .*[|] 2  日本語[^|]*~ +1[|]");
    RUN(TMUX "resize-window -x 2 -y 2");
    await_screen("^h~");
    RUN(TMUX "resize-window -x 120 -y 20");
    await_screen("1-9 of 9.*USER.*アリーナ.*q quit");
    quit_top();
}

CLI_TEST(top_has_a_page_for_queues_once_there_is_one)
{
    RUN("handlectl create work && handlectl queue create work jobs");
    start_top();
    await_screen("ALLOC/S");
    press("Tab Tab", "queues 1-1 of 1, by DEPTH.*SENT/S.*jobs +0 ");
    RUN("handlectl queue send jobs /dev/null");
    await_screen("jobs +1 ");
    press("Tab", "ALLOC/S");
    quit_top();
}

CLI_TEST(top_outlasts_a_restart_and_a_purge)
{
    cli_arena("before");
    start_top();
    await_screen("before");

    daemon_kill(&test_daemon);
    await_screen("waiting for the daemon.*before");
    daemon_start(&test_daemon);
    cli_arena("after");
    await_screen("1-2 of 2.*before.*after");

    daemon_purge(&test_daemon);
    daemon_start(&test_daemon);
    RUN("handlectl create anew");
    await_screen("1-1 of 1.*anew");
    quit_top();
}

static void churn(struct child *parent, void *context)
{
    for (child_send(parent, 0);; usleep(1000))
        OK(hd_free(client, must_alloc(client, *(hd_arena *)context, 10000)));
}

CLI_TEST(top_prints_rates_where_there_is_no_terminal)
{
    hd_arena busy = cli_arena("busy");

    must_alloc(client, cli_arena("idle"), MIB);
    struct child worker = child_start(churn, &busy);
    child_receive(&worker);

    EVENTUALLY(shell("handlectl top --interval 50ms --sort alloc/s | sed -n 5p | "
                     "grep -E 'busy .*B +[01] +[1-9][0-9]* +[1-9]'")
                   .status == 0);
    child_kill(&worker);
    PRINTS("2\n", "handlectl top --clients --interval 10ms --count 2 | grep -c REQ/S");
    JSON_HOLDS("j[\"arenas\"][1][\"allocations_per_second\"] == 0 and "
               "j[\"clients\"][0][\"command\"] == \"cli_top\"",
               "handlectl --json top --interval 10ms");

    struct outcome unknown = cli_on_terminal("TERM=no-such-terminal handlectl top");
    EXPECT(unknown.status == 1 && strstr(unknown.out, "cannot draw on this terminal"));
}
