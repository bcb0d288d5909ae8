/* Runs a script on the real frame reader, decoder, dispatch and core, as the server would. */
#include "tests/fuzz/script.h"

#include "daemon/bytes/bytes.h"
#include "daemon/instance/audit.h"
#include "daemon/instance/instance.h"
#include "daemon/instance/layers.h"
#include "daemon/lifetimes/destroy.h"
#include "daemon/values/values.h"
#include "shm/stock.h"
#include "tests/sim/chance.h"
#include "tests/sim/memory.h"

#include <stdio.h>

#define PATIENCE_STEPS 2000000U
#define RECEIVE_BYTES 1000U

struct client {
    uint32_t id; /* 0: it has no session to resume */
    bool read_only;
    uint64_t secret;
    byte_vector pending; /* a request that is not yet answered */
    struct attempt attempt;
};

static struct core core;
static struct client clients[SCRIPT_CLIENTS];
static bool damage_is_allowed, is_damaged, has_refused;

void simulation_crash_point(void)
{
}

static void require(bool condition, const char *fault)
{
    if (condition)
        return;
    fprintf(stderr, "%s (last error: %s)\n", fault, core.error);
    abort();
}

static void report(void *context, const char *problem)
{
    (void)context;
    require(is_damaged && strstr(problem, "is damaged and is not served"), problem);
}

static void start(void)
{
    const struct core_config config = {.max_bytes = 24 * MIB, .user_quota = {8 * MIB, 8, 3, 16}};

    memset(&core, 0, sizeof(core));
    has_refused = core_open(&core, &memory.backing, &config) < 0;
    require(!has_refused || (is_damaged && strstr(core.error, "--purge")),
            "recovery fails, and not for damage with its remedy");
}

static void forget_request(struct client *client)
{
    VECTOR_FREE(&client->pending);
    client->attempt = (struct attempt){0};
}

/* NULL if the client is turned away. */
static struct session *session_of(struct client *client)
{
    struct credentials credentials = {.uid = min_u32((uint32_t)(client - clients), 2)};
    struct session *session = client->id != 0 ? session_at(&core, client->id) : NULL;

    if (session && session->server_data == client)
        return session;
    if (session_resume(&core, &credentials, client->read_only, client->id, client->secret,
                       &session) < 0 &&
        session_open(&core, &credentials, client->read_only, &session) < 0)
        return NULL;
    session->server_data = client;
    client->id = session->id;
    client->secret = session->record->secret;
    return session;
}

static void die(struct client *client, const struct operands *operands)
{
    struct session *session = session_of(client);

    if (session)
        session_end(&core, session);
    forget_request(client);
    *client = (struct client){.read_only = operands->manner % 4 == 3};
}

static void serve(struct client *client)
{
    static _Alignas(uint64_t) uint8_t bytes[DISPATCH_SCRATCH_BYTES];
    struct scratch scratch = {bytes, sizeof(bytes), 0};
    ProtobufCBinaryData payload = {client->pending.count, client->pending.items};
    const Wire__Request *request = frame_unpack(&wire__request__descriptor, payload, &scratch);
    struct session *session = session_of(client);
    byte_vector frame = {0};
    Wire__Reply reply;

    if (!session || request_fault(request)) {
        die(client, &(struct operands){0});
    } else if (dispatch_quietly(&core, session, request, &client->attempt, &reply)) {
        must(frame_append(&frame, &reply.base));
        require(frame.count <= FRAME_HEADER_BYTES + FRAME_MAX_BYTES, "a reply is too large");
        require(!reply.has_error || reply.message.len > 0, "a refusal has no cause");
        VECTOR_FREE(&frame);
        forget_request(client);
    }
}

static void step_all(void)
{
    for (size_t i = 0; i < SCRIPT_CLIENTS; i++)
        if (clients[i].pending.count > 0)
            serve(&clients[i]);
    core_step(&core);
}

static void complete(const struct client *client)
{
    for (uint32_t steps = 0; client->pending.count > 0; steps++) {
        require(steps < PATIENCE_STEPS, "a request never ends");
        step_all();
    }
}

static void work(struct client *client, const struct operands *operands)
{
    (void)client;
    core.now_ns += operands->place * NS_PER_MS;
    for (uint32_t steps = 0; steps <= operands->manner; steps++)
        step_all();
}

static struct memory_file *holds_of(struct client *client)
{
    return session_of(client) ? memory_find(FILE_HOLDS, client->id) : NULL;
}

static void hold(struct client *client, const struct operands *operands)
{
    const struct memory_file *file = holds_of(client);
    uint32_t region = operands->manner % HOLD_REGIONS;

    if (!file)
        return;
    struct holds *holds = (void *)file->base;
    holds->header.blocks[region] = 1;
    holds->slots[region][0][operands->place % 8] = operands->value;
}

static void forge_holds(struct client *client, const struct operands *operands)
{
    struct memory_file *file = holds_of(client);

    if (!file)
        return;
    memcpy(file->base, &operands->value, sizeof(struct holds_header));
    file->bytes = operands->place; /* and cuts it short, which also keeps the scans quick */
}

static void forge_cursor(struct client *client, const struct operands *operands)
{
    const struct arena *arena = core.arenas->segments[operands->file % 8].arena;
    const struct memory_file *file = arena ? memory_find(FILE_DATA, arena->id) : NULL;

    (void)client;
    if (file && !arena_holds_values(arena))
        memcpy(file->base + cursor_offset(operands->place % 4), &operands->value, sizeof(uint32_t));
}

static void forge_queue(struct client *client, const struct operands *operands)
{
    (void)client;
    scribble_queue(&core, operands);
}

static void forge_ledger(struct client *client, const struct operands *operands)
{
    if (holds_of(client))
        scribble_ledger(session_of(client), operands);
}

static void disconnect(struct client *client, const struct operands *operands)
{
    struct session *session = session_of(client);

    (void)operands;
    if (session) {
        session_detach(&core, session);
        session->server_data = NULL;
    }
    client->attempt = (struct attempt){0};
}

static void restart_after(const struct operands *damage)
{
    core_close(&core);
    for (size_t i = 0; i < SCRIPT_CLIENTS; i++)
        clients[i].attempt = (struct attempt){0};
    if (damage) {
        damage_memory(damage);
        is_damaged = true;
    }
    start();
    if (!has_refused)
        core_audit(&core, report, NULL);
}

static void restart(struct client *client, const struct operands *operands)
{
    (void)client;
    (void)operands;
    restart_after(NULL);
}

static void damage(struct client *client, const struct operands *operands)
{
    (void)client;
    restart_after(damage_is_allowed ? operands : NULL);
}

static void (*const steps[STEPS])(struct client *, const struct operands *) = {
    [STEP_WORK] = work,
    [STEP_HOLD] = hold,
    [STEP_FORGE_HOLDS] = forge_holds,
    [STEP_FORGE_CURSOR] = forge_cursor,
    [STEP_SCRIBBLE_QUEUE] = forge_queue,
    [STEP_SCRIBBLE_LEDGER] = forge_ledger,
    [STEP_DISCONNECT] = disconnect,
    [STEP_DIE] = die,
    [STEP_RESTART] = restart,
    [STEP_DAMAGE] = damage,
};

static void take_step(ProtobufCBinaryData frame)
{
    struct client *client = &clients[frame.data[0] % SCRIPT_CLIENTS];
    enum step step = frame.data[0] / SCRIPT_CLIENTS % STEPS;
    struct operands operands = {0};

    if (steps[step]) {
        memcpy(&operands, frame.data + 1, min_u64(frame.len - 1, sizeof(operands)));
        steps[step](client, &operands);
    } else if (frame.len > 1) {
        complete(client);
        must(bytes_append(&client->pending, frame.data + 1, frame.len - 1));
        serve(client);
        if (step == STEP_REQUEST)
            complete(client);
    }
}

static void read_frames(const uint8_t *input, size_t size)
{
    struct frame_reader reader = {0};
    ProtobufCBinaryData frame;
    enum frame_state state;

    while (!has_refused && (state = frame_peek(&reader, &frame)) != FRAME_OVERSIZED &&
           (state == FRAME_READY || size > 0)) {
        if (state == FRAME_READY) {
            if (frame.len > 0)
                take_step(frame);
            frame_consume(&reader, &frame);
            continue;
        }
        must(frame_make_room(&reader, &frame));
        size_t count = min_u64(min_u64(frame.len, size), RECEIVE_BYTES);
        memcpy(frame.data, input, count);
        reader.buffer.count += count;
        input += count;
        size -= count;
    }
    VECTOR_FREE(&reader.buffer);
}

static void drain(void)
{
    for (uint32_t count = 0; core_due_ns(&core) != NEVER; count++) {
        require(count < PATIENCE_STEPS, "the daemon never comes to rest");
        core.now_ns = max_u64(core.now_ns, core_due_ns(&core));
        core_step(&core);
    }
}

static void wind_up(void)
{
    core_audit(&core, report, NULL);
    for (uint32_t id = 1; id < core.state->session_count; id++)
        if (session_at(&core, id))
            session_end(&core, session_at(&core, id));
    drain();
    core_audit(&core, report, NULL);
    LIST_FOR_EACH (struct arena, arena, &core.arenas->all, link)
        arena_destroy(&core, &(struct session){.caller.is_admin = true}, arena->reference);
    drain();
    require(core.arenas->count + core.lifetimes->session_count + core.lifetimes->names.count == 0 &&
                (is_damaged || memory_file_count() == 2),
            "something is left over");
}

void script_run(const uint8_t *input, size_t size, bool may_damage)
{
    chance_state = 0;
    damage_is_allowed = may_damage;
    is_damaged = false;
    start();
    read_frames(input, size);
    if (!has_refused)
        wind_up();
    core_close(&core);
    memory_reset();
    for (size_t i = 0; i < SCRIPT_CLIENTS; i++)
        forget_request(&clients[i]);
    memset(clients, 0, sizeof(clients));
}
