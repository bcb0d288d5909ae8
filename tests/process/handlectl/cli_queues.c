/* handlectl's commands for queues, and queues in top and metrics. */
#include "tests/support/cli.h"
#include "tests/support/queues.h"

static hd_handle create_jobs(const char *options)
{
    hd_handle queue;

    RUN("handlectl create work --max-bytes 32M && handlectl queue create work jobs %s", options);
    OK(hd_name_lookup(client, "jobs", &queue));
    return queue;
}

CLI_TEST(files_and_pipes_pass_through_a_queue_in_order)
{
    create_jobs("");
    PRINTS("", "head -c 5000000 /dev/urandom >large && handlectl queue send jobs large && "
               "cat large | handlectl queue send jobs - && handlectl queue send jobs /dev/null");
    JSON_HOLDS("j[\"size\"] == 2", "printf hi | handlectl --json queue send jobs -");
    RUN("handlectl queue end jobs");
    REFUSED("takes no more messages", "handlectl queue send jobs large");

    RUN("handlectl queue receive jobs | cmp - large && handlectl queue receive jobs | cmp - large");
    PRINTS("", "handlectl queue receive jobs");
    JSON_HOLDS("j[\"hex\"] == \"6869\" and j[\"deliveries\"] == 1",
               "handlectl --json queue receive jobs");
    REFUSED("has ended", "handlectl queue receive jobs");
    JSON_HOLDS("[(q[\"state\"], q[\"sent\"], q[\"received\"], q[\"depth\"]) for q in j] == "
               "[(\"ended\", 4, 4, 0)]",
               "handlectl --json queues");
}

CLI_TEST(a_message_that_cannot_be_written_stays_in_its_queue)
{
    create_jobs("");
    RUN("printf '\\1\\2' | handlectl queue send jobs -");

    REFUSED("No space left", "handlectl queue receive jobs >/dev/full");
    CONTAINS(cli_on_terminal("handlectl queue receive jobs --timeout 0").out, "add --hex");
    JSON_HOLDS("j[\"hex\"] == \"0102\" and j[\"deliveries\"] == 1",
               "handlectl --json queue receive jobs --timeout 0");
}

CLI_TEST(sending_and_receiving_wait_up_to_the_time_out)
{
    create_jobs("--capacity 1");
    REFUSED("empty", "handlectl queue receive jobs --timeout 0");
    REFUSED("empty", "handlectl queue receive jobs --timeout 20ms");
    RUN("echo one | handlectl queue send jobs -");
    REFUSED("full", "echo lost | handlectl queue send jobs - --timeout 20ms");
    PRINTS("one\ntwo\n", "echo two | handlectl queue send jobs - & "
                         "handlectl queue receive jobs; handlectl queue receive jobs; wait");
}

CLI_TEST(a_broadcast_reaches_every_receiver)
{
    hd_handle queue = create_jobs("--broadcast");

    RUN("for i in 1 2; do handlectl queue receive jobs --timeout 60 >copy$i 2>&1 & done");
    EVENTUALLY(queue_info(queue).ends == 2);

    /* An end is counted a moment before it starts to follow. */
    EVENTUALLY(strcmp(RUN("echo news | handlectl queue send jobs -; cat copy1 copy2"),
                      "news\nnews\n") == 0);
    MATCHES(RUN("handlectl queues"), "^jobs .* broadcast +open");
}

CLI_TEST(wrong_queue_commands_are_refused_and_harm_nothing)
{
    hd_handle queue = create_jobs("");
    hd_arena arena;

    RUN("echo kept >file; handlectl queue send jobs file; truncate -s 33M huge; "
        "handlectl put work file --name plain --type hd_queue");
    MISUSED("one of create, send", "handlectl queue");
    MISUSED("did you mean `handlectl queue receive`?", "handlectl queue recieve jobs");
    MISUSED("from 1 to 16777216", "handlectl queue create work q --capacity 0");
    MISUSED("from 1 to 16777216", "handlectl queue create work q --capacity 4294967297");
    MISUSED("exclude each other", "handlectl queue create work q --broadcast --unbounded");
    MISUSED("exclude each other", "handlectl top --clients --queues");
    REFUSED("jobs", "handlectl queue create work jobs");
    REFUSED("is not a queue", "handlectl queue send plain file");
    REFUSED("is not a queue", "handlectl queue show plain");
    REFUSED("can never fit", "handlectl queue send jobs huge");
    REFUSED("is a queue", "handlectl get jobs");
    REFUSED("exists already", "handlectl put work file --name jobs");
    REFUSED("arena", "handlectl put " HANDLE " file", queue);

    OK(hd_arena_of(client, queue, &arena));
    await_objects(arena, 3);
    MATCHES(RUN("handlectl names"), "^jobs .* queue ");
    PRINTS("jobs\n", "handlectl queues --quiet");
    PRINTS("kept\n", "handlectl queue receive " HANDLE, queue);
    PRINTS("no queues\n", "handlectl free jobs && handlectl queues");
}

static void hold_a_message(struct child *parent, void *queue)
{
    child_send(parent, must_receive(must_open(client, *(hd_handle *)queue)).handle);
    pause();
}

static hd_handle kill_a_holder(hd_handle queue)
{
    struct child holder = child_start(hold_a_message, &queue);
    hd_handle message = child_receive(&holder);

    child_kill(&holder);
    EVENTUALLY(queue_info(queue).ends == 0);
    return message;
}

CLI_TEST(every_report_shows_depth_holders_repeats_and_what_is_set_aside)
{
    hd_handle queue = create_jobs("--max-deliveries 2");

    RUN("for word in poison a b c d e; do echo $word | handlectl queue send jobs -; done");
    hd_handle poison = kill_a_holder(queue);
    ck_assert_uint_eq(kill_a_holder(queue), poison);
    hd_queue *end = must_open(client, queue);
    must_receive(end);
    must_receive(end);

    MATCHES(RUN("handlectl queues"),
            "^jobs +0x[0-9a-f]+ +work +work +open +3 +1024 +6 +1 +1 +2 +cli_queues.[0-9]+. x2$");
    MATCHES(RUN("handlectl top --queues --interval 10ms"),
            " jobs +3 +0 +0 +1 +1 +2 +cli_queues.[0-9]+. x2$");
    MATCHES(RUN("handlectl queue show jobs"), "^0x[0-9a-f]+ +received +cli_queues");
    JSON_HOLDS(
        "[m[\"state\"] for m in j[\"messages\"]] == [\"received\"] * 2 + [\"set aside\"] and "
        "[(h[\"command\"], h[\"messages\"]) for h in j[\"holders\"]] == [(\"cli_queues\", 2)]",
        "handlectl --json queue show jobs");

    const char *metrics = RUN("handlectl metrics | tee metrics");
    MATCHES(metrics,
            "^handled_queue_depth.handle=\"0x[0-9a-f]+\",queue=\"jobs\",arena=\"work\". 3$");
    MATCHES(metrics, "^handled_queue_in_hands.* 2$");
    MATCHES(metrics, "^handled_queue_sent_total.* 6$");
    MATCHES(metrics, "^handled_queue_received_total.* 4$");
    MATCHES(metrics, "^handled_queue_repeats_total.* 1$");
    MATCHES(metrics, "^handled_queue_set_aside.* 1$");
    PRINTS("", "promtool check metrics <metrics");

    PRINTS("poison\n", "handlectl get " HANDLE " && handlectl free " HANDLE, poison, poison);
    JSON_HOLDS("j[0][\"set_aside\"] == 0", "handlectl --json queues");
}

static void pass_messages(struct child *parent, void *queue)
{
    hd_queue *end = must_open(client, *(hd_handle *)queue);

    for (child_send(parent, 0);; usleep(1000)) {
        send_number(end, 1);
        receive_number(end);
    }
}

CLI_TEST(top_shows_the_rates_of_queues)
{
    hd_handle queue = create_jobs("");
    struct child worker = child_start(pass_messages, &queue);

    child_receive(&worker);
    RUN("handlectl queue create work idle");
    EVENTUALLY(shell("handlectl top --queues --interval 50ms --sort sent/s | sed -n 5p | "
                     "grep -E 'jobs +[01] +[1-9][0-9]* +[1-9]'")
                   .status == 0);
    child_kill(&worker);
    JSON_HOLDS("[q[\"sent_per_second\"] for q in j[\"queues\"]] == [0, 0]",
               "handlectl --json top --interval 10ms");
}

CLI_TEST(hundreds_of_queues_are_listed_and_their_names_stay_text)
{
    hd_arena arena = cli_arena("many");
    hd_handle queue;

    for (int i = 0; i < 600; i++)
        OK(hd_queue_create(client, arena, NULL, &queue));
    OK(hd_name_bind(client, "a\"\n\033[31m", queue));

    PRINTS("600\n", "handlectl queues | grep -c ' many '");
    PRINTS("600\n", "handlectl metrics | tee metrics | grep -c ^handled_queue_depth");
    PRINTS("", "promtool check metrics <metrics");
    PRINTS("4\n",
           "(handlectl queues; handlectl queues -q; handlectl queue show " HANDLE "; "
           "handlectl top --queues --interval 10ms) | grep -cF 'a\"\\x0a\\x1b[31m'",
           queue);
}
