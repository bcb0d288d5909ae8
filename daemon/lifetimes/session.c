#include "daemon/lifetimes/session.h"

#include "daemon/arenas/budget.h"
#include "daemon/arenas/state_pages.h"
#include "daemon/lifetimes/destroy.h"
#include "daemon/lifetimes/events.h"
#include "daemon/lifetimes/receipts.h"
#include "daemon/lifetimes/ties.h"
#include "daemon/store/persist.h"
#include "shm/lookup.h"

#include <errno.h>
#include <string.h>

#define COST_OF_GROUP 4U
#define COST_OF_REVOKING 2U
#define RELEASES_CHECK_DELAY_NS (50 * NS_PER_MS)
#define RELEASES_CHECKS_PER_SLICE 64U

void releases_note(struct core *core, struct session *session, uint64_t handle)
{
    struct arena *arena = hold_arena(core, session, handle);

    LAYERS_FOR_EACH (layer, core, retain_dropped)
        layer->retain_dropped(core, session, handle);
    if (arena)
        arena->kind->holds_dropped(core, arena);
}

/* Has the session's holds file looked at a little later. Call after each of its requests. */
static void releases_check_later(struct core *core, struct session *session)
{
    if (!(session->record->features & FEATURE_EXTENDED_HOLDS))
        return;
    list_include(&core->lifetimes->unchecked_sessions, &session->unchecked_link);
    core->lifetimes->releases_due_ns =
        min_u64(core->lifetimes->releases_due_ns, core->now_ns + RELEASES_CHECK_DELAY_NS);
}

static void check_unsent_releases(struct core *core, struct session *session)
{
    struct unsent_releases unsent;

    if (session->ending ||
        core->backing->read(core->backing, &session->holds_file, offsetof(struct holds, unsent),
                            &unsent, sizeof(unsent)) < 0 ||
        unsent.count == session->unsent_releases_seen)
        return;
    session->unsent_releases_seen = unsent.count;
    releases_note(core, session, unsent.fresh_value);
    MAP_FOR_EACH (tie, &session->ties) {
        struct arena *arena = core->arenas->segments[tie->key].arena;
        arena->kind->holds_dropped(core, arena);
    }
}

void releases_step(struct core *core)
{
    uint32_t checks = 0;

    if (core->now_ns < core->lifetimes->releases_due_ns)
        return;
    LIST_FOR_EACH (struct session, session, &core->lifetimes->unchecked_sessions, unchecked_link) {
        if (checks++ == RELEASES_CHECKS_PER_SLICE)
            return;
        list_remove(&session->unchecked_link);
        check_unsent_releases(core, session);
    }
    core->lifetimes->releases_due_ns = NEVER;
}

struct session *session_new(struct core *core, uint32_t id)
{
    struct session *session = must_calloc(sizeof(*session));

    session->id = id;
    session->record = &core->state->sessions[id];
    session->caller.credentials.uid = session->record->uid;
    session->caller.user = user_of(core, session->record->uid);
    session->caller.user->used.connections++;
    session->holds_file = (struct file){.kind = FILE_HOLDS, .number = id};
    list_init(&session->events_link);
    list_init(&session->ending_link);
    list_init(&session->unchecked_link);
    releases_check_later(core, session);
    budget_charge(core, NULL, whole_system_pages(core->backing, HOLDS_INITIAL_BYTES));
    core->lifetimes->sessions[id] = session;
    core->lifetimes->session_count++;
    LAYERS_FOR_EACH (layer, core, open_session)
        layer->open_session(core, session);
    return session;
}

void session_free(struct core *core, struct session *session)
{
    session_detach(core, session);
    LAYERS_FOR_EACH (layer, core, close_session)
        layer->close_session(session);
    core->backing->close(core->backing, &session->holds_file);
    budget_refund(core, NULL, whole_system_pages(core->backing, HOLDS_INITIAL_BYTES));
    session->caller.user->used.connections--;
    core->lifetimes->sessions[session->id] = NULL;
    core->lifetimes->session_count--;

    list_remove(&session->ending_link);
    list_remove(&session->unchecked_link);
    ties_free(session);
    VECTOR_FREE(&session->caller.credentials.groups);
    VECTOR_FREE(&session->request.results);
    VECTOR_FREE(&session->request.fresh_pages);
    free(session);
}

static void take_credentials(struct core *core, struct session *session,
                             const struct credentials *credentials, bool read_only)
{
    u32_vector *groups = &session->caller.credentials.groups;

    session->caller.credentials.gid = credentials->gid;
    groups->count = 0;
    for (size_t i = 0; i < credentials->groups.count; i++)
        must(VECTOR_PUSH(groups, credentials->groups.items[i]));
    session->caller.is_admin = uid_is_admin(core, credentials->uid);
    session->caller.read_only = read_only;
    session->record->pid = credentials->pid;
    memcpy(session->record->command, credentials->command, sizeof(credentials->command));
}

static int find_unused_record(struct core *core, uint32_t *id)
{
    struct state *state = core->state;

    for (*id = 1; *id < state->session_count; (*id)++)
        if (!session_at(core, *id) && !bit_test(core->lifetimes->blocked_sessions, *id))
            return 0;
    if (*id == SESSION_IDS) {
        memset(core->lifetimes->blocked_sessions, 0, sizeof(core->lifetimes->blocked_sessions));
        return REFUSE(core, ENOSPC, "the daemon has %u clients, and no id for another",
                      core->lifetimes->session_count);
    }
    int r = state_pages_extend(core, offsetof(struct state, sessions),
                               state->session_count * sizeof(struct session_record),
                               (*id + 1) * sizeof(struct session_record));
    if (r == 0)
        persist_u32(&state->session_count, *id + 1);
    return r;
}

static void remove_session(struct core *core, struct session *session)
{
    receipt_forget(core, session);
    core->backing->remove(core->backing, &session->holds_file);
    persist_u32(&session->record->state, SESSION_UNUSED);
    session_free(core, session);
}

static int open_with_next_id(struct core *core, const struct credentials *credentials,
                             bool read_only, struct session **out)
{
    struct backing *backing = core->backing;
    uint32_t id = 0;
    int r = find_unused_record(core, &id);
    if (r < 0)
        return r;

    /* The record says SESSION_ENDING until the holds file is ready. If we crash in between, the
     * next daemon then removes both. */
    struct session_record *record = &core->state->sessions[id];
    *record = (struct session_record){.uid = credentials->uid, .secret = backing->random(backing)};
    persist_u32(&record->state, SESSION_ENDING);

    /* Not checked against --max-bytes, so that a full daemon can still be asked to free. */
    struct session *session = session_new(core, id);
    session->holds_file.bytes = HOLDS_FILE_BYTES;
    r = backing->create(backing, &session->holds_file);
    if (r == 0)
        r = backing->reserve(backing, &session->holds_file, 0, HOLDS_INITIAL_BYTES);
    if (r < 0) {
        bits_assign(core->lifetimes->blocked_sessions, id, id + 1, r == -EEXIST);
        r = core_explain(core, r, &session->holds_file);
        remove_session(core, session);
        return r;
    }
    take_credentials(core, session, credentials, read_only);
    persist_u32(&record->state, SESSION_OPEN);
    *out = session;
    return 0;
}

int session_open(struct core *core, const struct credentials *credentials, bool read_only,
                 struct session **out)
{
    const struct user *user = user_of(core, credentials->uid);
    int r = user_check_quota(core, user, "connections", user->used.connections,
                             user->limit.connections);
    if (r < 0)
        return r;
    for (uint32_t attempt = 1;; attempt++) {
        r = open_with_next_id(core, credentials, read_only, out);
        if (r != -EEXIST || attempt == CREATE_MAX_ATTEMPTS)
            return r;
    }
}

int session_resume(struct core *core, const struct credentials *credentials, bool read_only,
                   uint32_t id, uint64_t secret, struct session **out)
{
    struct session *session = id < SESSION_IDS ? session_at(core, id) : NULL;

    if (!session || session->ending || session->record->secret != secret)
        return REFUSE(core, ECONNRESET, "the daemon has ended this connection; connect anew");

    /* The process may have dropped its privileges since it first connected. */
    session->caller.user->used.connections--;
    events_forget(core, session);
    session->caller.user = user_of(core, credentials->uid);
    session->caller.user->used.connections++;
    session->caller.credentials.uid = credentials->uid;
    persist_u32(&session->record->uid, credentials->uid);
    take_credentials(core, session, credentials, read_only);
    *out = session;
    return 0;
}

void request_begin(struct core *core, struct session *session, uint64_t id)
{
    core->short_of_memory = false;
    releases_check_later(core, session);
    session->requests++;
    session->request.id = id;
    session->request.results.count = 0;
    session->request.fresh_pages.count = 0;
}

void request_finish(struct core *core, struct session *session)
{
    LAYERS_FOR_EACH (layer, core, finish_request)
        layer->finish_request(core, session);
}

void session_detach(struct core *core, struct session *session)
{
    request_finish(core, session);
    LAYERS_FOR_EACH (layer, core, detach_session)
        layer->detach_session(core, session);
    events_forget(core, session);
}

static void set_attached(struct arena *arena, uint32_t id, bool attached)
{
    uint64_t *word = &arena->table->attached[id / 64];
    persist_u64(word, attached ? *word | bit_mask(id) : *word & ~bit_mask(id));
}

void session_attach(struct session *session, struct arena *arena)
{
    if (bit_test(arena->table->attached, session->id))
        return;
    tie_of(session, arena->id);
    set_attached(arena, session->id, true);
}

bool session_is_attached(const struct core *core, const struct arena *arena, uint32_t id)
{
    return id < SESSION_IDS && session_at(core, id) && bit_test(arena->table->attached, id);
}

void session_count_owned(struct session *session, struct arena *arena, uint32_t index,
                         uint64_t bytes, int change)
{
    tie_set(tie_of(session, arena->id), index, TIE_OWNER, change > 0);
    session->owned_objects += (uint64_t)change;
    session->owned_bytes += (uint64_t)change * bytes;
}

void session_end(struct core *core, struct session *session)
{
    if (session->ending)
        return;
    persist_u32(&session->record->state, SESSION_ENDING);
    session->ending = true;
    session->ending_number = core->lifetimes->endings++;
    session_detach(core, session);
    list_append(&core->lifetimes->ending_sessions, &session->ending_link);
}

bool session_is_ending(const struct core *core, uint32_t id, uint64_t ending_number)
{
    const struct session *session = session_at(core, id);

    if (session && session->ending && session->ending_number == ending_number)
        return true;
    LIST_FOR_EACH (struct arena_life, life, &core->lifetimes->ending_arenas, ending_link)
        if (life->ending == ENDING_REVOKING && life->ending_number == ending_number)
            return true;
    return false;
}

/* Returns the cost. */
static uint32_t revoke_group(struct core *core, struct arena *arena, uint32_t first, uint64_t slots)
{
    uint32_t cost = COST_OF_GROUP;

    for (; slots != 0; slots &= slots - 1, cost += COST_OF_REVOKING)
        arena->kind->revoke(core, arena, first + lowest_bit(slots));
    return cost;
}

/* Returns the cost, in the units of SLICE_ITEMS. */
static uint32_t untie_slice(struct core *core, struct session *session)
{
    struct map_entry *tie = map_from(&session->ties, session->ending_position);
    if (!tie)
        tie = map_from(&session->ties, 0);
    session->ending_position = map_position(&session->ties, tie);

    struct arena *arena = core->arenas->segments[tie->key].arena;
    uint32_t first = 0;
    uint64_t slots = tie_next_slots(tie->pointer, &first);
    if (slots != 0)
        return revoke_group(core, arena, first, slots);

    if (arena->table->identity.creator == session->id && !arena->destroyed) {
        arena_begin_destroy(core, arena);
        arena->life->ending_number = session->ending_number;
    }
    arena->kind->holds_dropped(core, arena);
    set_attached(arena, session->id, false);
    tie_drop(session, arena->id);
    return SLICE_ITEMS / 64;
}

/* Returns the cost, or 0 if nothing is left but the session itself. */
static uint32_t end_slice(struct core *core, struct session *session)
{
    LAYERS_FOR_EACH (layer, core, end_session) {
        uint32_t cost = layer->end_session(core, session);
        if (cost > 0)
            return cost;
    }
    return session->ties.count > 0 ? untie_slice(core, session) : 0;
}

void sessions_step(struct core *core)
{
    struct session *session =
        LIST_FIRST(&core->lifetimes->ending_sessions, struct session, ending_link);
    if (!session)
        return;

    list_append(&core->lifetimes->ending_sessions, &session->ending_link);
    for (uint32_t cost = 0; cost < SLICE_ITEMS;) {
        uint32_t spent = end_slice(core, session);
        if (spent == 0) {
            remove_session(core, session);
            return;
        }
        cost += spent;
    }
}
