/* Each row of calls.c is a test. It makes the call undisturbed, to learn its requests and its
 * effect, and then once for each mishap that $SEED picks for each of those requests. */
#include "tests/mishaps/calls.h"
#include "tests/mishaps/mishap.h"

#include <limits.h>
#include <poll.h>

static const char *const kind_names[MISHAP_KINDS] = {
    "no mishap",      "unsent",        "unapplied",     "applied",
    "restart before", "restart after", "outage before", "outage after",
};
static const char *const action_names[RIVAL_ACTIONS] = {"allocates", "renames", "opens", "loads",
                                                        "drops"};
static const char *const moment_names[MOMENTS] = {"before the request", "before the reply",
                                                  "after the call"};

static const struct call_row *row;
static unsigned long seed;
static unsigned short random_state[3];
static enum rival_action action;

/* The scene without the call's effect, and with it. */
static struct description before[PARTS], after[PARTS];

struct result {
    int code;
    bool is_unknown;
    unsigned requests;
};

static unsigned pick(unsigned count)
{
    return (unsigned)nrand48(random_state) % count;
}

static void interleave(void)
{
    rival_act(action);
}

static void check_code(struct mishap mishap, int code)
{
    bool gave_up = mishap_stalls(mishap.kind) && code == (mishap.interrupts ? -EINTR : -ETIMEDOUT);
    bool found_none = code == -ENOENT && action == RIVAL_DROPS && (row->flags & HAS_DOCUMENT) &&
                      !strstr(row->name, "load");
    bool lost_swap = code == -EAGAIN && action == RIVAL_RENAMES && (row->flags & CHANGES);
    bool was_cut_off = (row->flags & CONNECTS) && mishap.kind >= MISHAP_RESTART_BEFORE;
    bool has_no_event = code == -EAGAIN && strcmp(row->name, "event_next") == 0;

    REQUIRE(code == 0 || gave_up || found_none || lost_swap || was_cut_off || has_no_event,
            "the call gave %d: %s", code, hd_last_error());
}

/* The first round trip reads late replies, and the second follows whatever undoes them. */
static void settle(void)
{
    MUST(hd_flush(caller));
    status_info(caller);
    status_info(caller);
}

static struct result make_call(struct mishap mishap)
{
    struct result result;

    hd_fail(-ENOMSG, "no failure yet");
    mishap_begin(mishap);
    result.code = row->call();
    result.is_unknown = result.code < 0 && hd_last_outcome_unknown();
    result.requests = mishap_end();
    check_code(mishap, result.code);
    REQUIRE(!result.is_unknown || result.code == -ETIMEDOUT || result.code == -EINTR,
            "the outcome is unknown after the error %d", result.code);

    settle();
    rival_finish();
    if (row->give_back && (result.code == 0 || (row->flags & IS_SERIES)))
        row->give_back();
    settle();
    return result;
}

/* Whether some order of the call and the rival's action, with what the call reported, leads there.
 */
static bool is_possible(const char *found, enum part part, struct mishap mishap,
                        struct result result)
{
    const char *rivals = rival_result(action, part);
    bool took_effect = result.code == 0 || (row->flags & IS_QUEUED);
    bool may_be_callers = (took_effect || result.is_unknown) && !strcmp(found, after[part].text);

    if (!rivals)
        return may_be_callers || (!took_effect && !strcmp(found, before[part].text));
    bool changes = strcmp(before[part].text, after[part].text) != 0;
    bool rival_was_first = mishap.moment == BEFORE_REQUEST && mishap.request == 0;
    bool rival_was_last = mishap.moment == AFTER_CALL && !result.is_unknown;
    if (changes && may_be_callers && !rival_was_last)
        return true;
    return !strcmp(found, rivals) && !(changes && took_effect && rival_was_first);
}

/* The library hides the events of a watch that it does not know, but they would wake the program.
 */
static void check_no_watch_is_left(void)
{
    struct pollfd events = {hd_event_fd(caller), POLLIN, 0};

    while (hd_event_next(caller, &(struct hd_event){0}) == 0)
        continue;
    MUST(hd_name_unbind(client, NAME, NULL));
    MUST(hd_free(client, scene.other));
    status_info(client);
    REQUIRE(events.fd >= 0 && poll(&events, 1, 0) == 0, "%s", "a watch is left");
}

static void begin_trial(void)
{
    scene_open(row->flags & HAS_DOCUMENT);
    MUST(connect_caller(&caller));
    if (row->prepare)
        row->prepare();
}

static void end_trial(void)
{
    if (row->flags & WATCHES)
        check_no_watch_is_left();
    scene_close();
    hd_disconnect(caller);
}

/* Returns the number of its requests. */
static unsigned rehearse(void)
{
    bool changes = false;

    snprintf(trial_text, sizeof(trial_text), "undisturbed");
    begin_trial();
    for (enum part part = 0; part < PARTS; part++)
        before[part] = scene_describe(part);
    struct result result = make_call((struct mishap){.request = UINT_MAX});
    for (enum part part = 0; part < PARTS; part++) {
        after[part] = scene_describe(part);
        changes |= strcmp(before[part].text, after[part].text) != 0;
    }
    MUST(result.code);
    REQUIRE(changes == !!(row->flags & CHANGES), "the scene has %schanged", changes ? "" : "not ");
    REQUIRE(result.requests > 0, "%s", "the call sends no request");
    end_trial();
    return result.requests;
}

static void run_trial(unsigned request, enum mishap_kind kind, enum rival_action chosen)
{
    struct mishap mishap = {kind, request, pick(2), pick(MOMENTS), interleave};
    struct description found;

    /* Alone, the rival matters only within the call. */
    if (kind == MISHAP_NONE)
        mishap.moment = BEFORE_REQUEST;
    action = chosen;
    snprintf(trial_text, sizeof(trial_text), "SEED=%lu, request %u, %s%s, the rival %s %s", seed,
             request, kind_names[kind],
             mishap_stalls(kind) && mishap.interrupts ? ", interrupted" : "", action_names[action],
             moment_names[mishap.moment]);
    begin_trial();
    struct result result = make_call(mishap);
    if (result.requests <= request)
        mishap.moment = AFTER_CALL;
    for (enum part part = 0; part < PARTS; part++)
        SOON(is_possible((found = scene_describe(part)).text, part, mishap, result),
             "the call gave %d, outcome %s, and left <%s>; before <%s>, undisturbed <%s>",
             result.code, result.is_unknown ? "unknown" : "known", found.text, before[part].text,
             after[part].text);
    end_trial();
}

static enum rival_action pick_action(void)
{
    if (row->flags & ON_DOCUMENT)
        return pick(2) ? RIVAL_LOADS : RIVAL_DROPS;
    if (row->flags & ON_NEW_ARENA)
        return pick(3) ? RIVAL_OPENS : RIVAL_ALLOCATES;
    return row->flags & ON_NAME ? RIVAL_RENAMES : RIVAL_ALLOCATES;
}

/* A restart takes far longer than the rest, so a seed tries one of the four kinds at each request.
 */
static void disturb_request(unsigned request)
{
    unsigned rounds = row->flags & (ON_DOCUMENT | ON_NEW_ARENA) ? 2 : 1;

    if (row->flags & ON_DOCUMENT) {
        run_trial(request, MISHAP_NONE, RIVAL_LOADS);
        run_trial(request, MISHAP_NONE, RIVAL_DROPS);
    }
    for (unsigned round = 0; round < rounds; round++)
        for (enum mishap_kind kind = MISHAP_UNSENT; kind <= MISHAP_APPLIED; kind++)
            run_trial(request, kind, pick_action());
    enum mishap_kind restart = MISHAP_RESTART_BEFORE + pick(MISHAP_KINDS - MISHAP_RESTART_BEFORE);
    run_trial(request, restart, pick_action());
}

static void test_row(void)
{
    const char *chosen = getenv("SEED");

    for (row = call_rows; strcmp(row->name, tcase_name()) != 0;)
        row++;
    seed = chosen ? strtoul(chosen, NULL, 10) : 1;
    random_state[0] = (unsigned short)(row - call_rows);
    random_state[1] = (unsigned short)seed;
    random_state[2] = (unsigned short)(seed >> 16);
    test_daemon.skips_fork_handlers = true;

    rival_start();
    unsigned requests = rehearse();
    for (unsigned request = 0; request < requests; request++)
        disturb_request(request);
    rival_stop();
}

__attribute__((constructor)) static void register_rows(void)
{
    for (size_t i = 0; i < call_row_count; i++)
        test_register(call_rows[i].name, __FILE__, __LINE__, test_row, TEST_ONCE);
}
