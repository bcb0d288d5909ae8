/* The demo, and the examples of the manual. These run in the top folder of the sources. */
#include "tests/support/harness.h"

#define ALONE (TEST_NO_DAEMON | TEST_ONCE)

static const char *succeed(struct outcome outcome)
{
    ck_assert_msg(outcome.status == 0, "%.1500s%.1500s", outcome.out, outcome.err);
    return outcome.out;
}

static void expect_every_act(const char *out)
{
    CONTAINS(out, "is stale (freed)");
    CONTAINS(out, "is stale (arena destroyed)");
    CONTAINS(out, "reader 2: jpn is Japanese");
    CONTAINS(out, "new version: deu is Deutsch");
    CONTAINS(out, "old version: deu is German");
    CONTAINS(out, "agree with cksum");
}

TEST_WITH(the_demo_counts_a_licence_as_wc_does, ALONE)
{
    char total[48];

    snprintf(total, sizeof(total), "total: %lu words",
             strtoul(succeed(shell("wc -w </usr/share/common-licenses/GPL-3")), NULL, 10));
    const char *out = succeed(shell("docs/examples/demo/run '%s'", build_directory()));
    CONTAINS(out, total);
    expect_every_act(out);
}

/* The demo itself fails if its total is not wc's. */
TEST_WITH(the_demo_takes_awkward_files, ALONE)
{
    static const char *const cases[][3] = {
        {"C", "true", "total: 0 words"},
        {"C", "printf 'no final\\r\\n\\n\\tnewline'", "total: 3 words"},
        {"C.UTF-8", "printf 'größe\u00a0日本語\u3000a\\0b \\377x\\n'", "total: 4 words"},
        {"C.UTF-8", "cat /usr/bin/sort", "total:"},
        {"C", "cat /usr/bin/sort", "total:"},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const char *out =
            succeed(shell("file=\"%s/it's a \\$file\"; %s >\"$file\" && LC_ALL=%s "
                          "docs/examples/demo/run '%s' \"$file\"",
                          test_daemon.directory, cases[i][1], cases[i][0], build_directory()));
        CONTAINS(out, cases[i][2]);
        expect_every_act(out);
    }
}

TEST_WITH(the_killed_workers_file_comes_again_and_wrong_checksums_are_noticed, ALONE)
{
    char again[300], path[256];

    const char *out = succeed(shell("docs/examples/demo/run '%s'", build_directory()));
    const char *first = strstr(out, "worker 1: has ");
    ck_assert(first && sscanf(first, "worker 1: has %255[^,]", path) == 1);
    snprintf(again, sizeof(again), "has %s, delivery 2\n", path);
    CONTAINS(out, again);

    struct outcome outcome =
        shell("bash -c 'cksum() { command cksum \"$@\" | sed 1s/^/1/; }; export -f cksum; "
              "docs/examples/demo/run \"$0\"' '%s'",
              build_directory());
    ck_assert_int_eq(outcome.status, 1);
    CONTAINS(outcome.err, "the checksums differ");
}

TEST_WITH(the_demo_refuses_a_missing_file, ALONE)
{
    struct outcome outcome =
        shell("docs/examples/demo/run '%s' %s/absent", build_directory(), test_daemon.directory);
    ck_assert_int_eq(outcome.status, 1);
    CONTAINS(outcome.err, "absent' is not a readable file");
}

TEST_WITH(the_examples_print_what_the_manual_says, TEST_ONCE)
{
    ck_assert_str_eq(succeed(shell("'%s/examples/three_reads'", build_directory())),
                     "deref: NULL\nread: stale\npin: intact\n");
    ck_assert_str_eq(succeed(shell("'%s/examples/typed_list'", build_directory())), "3\n2\n1\n");
    ck_assert_str_eq(succeed(shell("'%s/examples/jobs'", build_directory())),
                     "job 1\njob 2\njob 3\n");
}
