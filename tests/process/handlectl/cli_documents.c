/* The commands that change documents, the formats of their files, and watch. */
#include "tests/support/cli.h"

CLI_TEST(documents_change_from_the_shell)
{
    RUN("echo '{\"n\":1,\"s\":\"a\\\\tb\",\"x\":0}' | handlectl json load doc -");
    PRINTS("2\n", "handlectl json incr doc /n");
    PRINTS("-3\n", "handlectl json incr doc /n -5");
    MISUSED("whole number", "handlectl json incr doc /n 1.5");
    RUN("handlectl json delete doc /x");
    REFUSED("has no member \"x\"", "handlectl json delete doc /x");
    PRINTS("a\tb\n", "handlectl json get --raw doc /s");
    RUN("echo '{\"s\":null,\"l\":[],}' >m.jsonc && handlectl json merge doc m.jsonc");
    RUN("echo '[{\"op\":\"add\",\"path\":\"/l/-\",\"value\":1}]' | handlectl json patch doc -");
    REFUSED("operation 1 of 1 (test \"/n\")",
            "echo '[{\"op\":\"test\",\"path\":\"/n\",\"value\":1}]' | handlectl json patch doc -");
    PRINTS("{\"n\":-3,\"l\":[1]}\n", "handlectl json get --raw doc");
}

CLI_TEST(an_option_or_an_extension_picks_the_format)
{
    RUN("printf '1\\n\\n[2]\\n' | tee a.jsonl a.NDJSON >a.json && echo '[NaN,] //' >b.jsonc");
    REFUSED("--lines", "handlectl json load doc a.json");
    PRINTS("[1,[2]]\n", "handlectl json load doc a.jsonl && handlectl json load doc a.NDJSON && "
                        "handlectl json load --lines doc a.json && handlectl json get doc");
    PRINTS("1\n[2]\n", "handlectl json get --lines doc");
    REFUSED("--relaxed", "handlectl json load doc - <b.jsonc");
    PRINTS("[NaN]\n", "handlectl json load doc b.jsonc && handlectl json get doc");
    REFUSED("--relaxed", "handlectl --json json get doc");
}

CLI_TEST(an_indented_document_loads_although_its_name_says_lines)
{
    RUN("printf '[\\n  1\\n]\\n' >a.jsonl && echo '[1]' >b.jsonl && printf '1\\n[\\n' >c.jsonl");
    PRINTS("[1]\n", "handlectl json load doc a.jsonl && handlectl json get doc");
    REFUSED("line 1", "handlectl json load --lines doc a.jsonl");
    PRINTS("[[1]]\n", "handlectl json load doc b.jsonl && handlectl json get doc");
    REFUSED("line 2, column 2", "handlectl json load doc c.jsonl");
}

CLI_TEST(a_document_goes_into_the_arena_that_is_named)
{
    RUN("for n in a b; do echo 1 | handlectl json load $n - --arena all --mode 0644 "
        "--group $(id -g); done");
    PRINTS("all\n", "handlectl list -q");
    CONTAINS(RUN("handlectl list"), "644");
}

CLI_TEST(a_raw_string_is_escaped_on_a_terminal)
{
    RUN("printf %%s '\"\\u001b[2J\\u0000end\"' | handlectl json load doc -");
    const char *shown = cli_on_terminal("handlectl json get --raw doc").out;
    CONTAINS(shown, "[2J\\u0000end");
    EXPECT(!strchr(shown, '\x1b'));
}

/* The loop's first changes may come before the watch does. */
CLI_TEST(watch_prints_a_line_for_each_change)
{
    RUN("echo '{}' | handlectl json load doc -");
    const char *lines = RUN("handlectl watch doc >lines & "
                            "until [ -s lines ]; do handlectl json incr doc /n >/dev/null; done; "
                            "handlectl json set doc '' 1; handlectl json drop doc; "
                            "until grep -q unbound lines; do sleep 0.01; done; kill $!; "
                            "cut -d ' ' -f 1 lines | uniq");
    ck_assert_str_eq(lines, "edited\nbound\nunbound\n");
}

CLI_TEST_WITH(the_error_at_the_limit_of_arenas_names_the_option, TEST_NO_DAEMON)
{
    setenv("HANDLED_TEST_IDS", "2", 1);
    test_start();
    RUN("echo 1 >one && handlectl json load a one --arena all && handlectl json load b one");
    REFUSED("into one arena, with --arena", "handlectl json load c one");
    RUN("handlectl json load c one --arena all");
}

CLI_TEST(a_file_from_windows_keeps_its_long_integers_in_every_mode)
{
    RUN("printf '[18446744073709551615,-1%%040d]\\r\\n\\r\\n' 1 | iconv -t UTF-16 >ids");
    PRINTS("18446744073709551615\n", "handlectl json load doc ids && handlectl json get doc /0");
    PRINTS("-10000000000000000000000000000000000000001\n",
           "handlectl json load --lines --relaxed doc ids && handlectl json get doc /0/1");
    REFUSED("/0/0", "handlectl json incr doc /0/0");
}

CLI_TEST(changes_from_several_shells_are_atomic)
{
    RUN("echo '{\"most\":9223372036854775807}' | handlectl json load doc -");
    REFUSED("64 bits", "handlectl json incr doc /most");
    REFUSED("operation 2 of 2",
            "echo '[{\"op\":\"remove\",\"path\":\"/most\"},"
            "{\"op\":\"remove\",\"path\":\"/none\"}]' | handlectl json patch doc -");
    RUN("for i in 1 2 3 4 5 6 7 8; do handlectl json incr doc /n & done; wait");
    PRINTS("{\"most\":9223372036854775807,\"n\":8}\n", "handlectl json get doc");
}
