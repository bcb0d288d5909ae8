#include "daemon/core/session.h"

#include "daemon/core/allocate.h"
#include "daemon/core/budget.h"
#include "daemon/core/events.h"
#include "daemon/core/objects.h"
#include "daemon/core/releases.h"
#include "daemon/core/slots.h"
#include "daemon/core/state_pages.h"
#include "daemon/core/stock.h"
#include "daemon/core/ties.h"
#include "daemon/values/values.h"
#include "shm/lookup.h"

#include <errno.h>
#include <string.h>

#define COST_OF_GROUP 4U
#define COST_OF_REVOKING 2U

struct session *session_new(struct core *core, uint32_t id)
{
    struct session *session = must_calloc(sizeof(*session));

    session->id = id;
    session->record = &core->state->sessions[id];
    session->credentials.uid = session->record->uid;
    session->user = user_of(core, session->record->uid);
    session->user->used.connections++;
    session->holds_file = (struct file){.kind = FILE_HOLDS, .number = id};
    list_init(&session->events_link);
    list_init(&session->ending_link);
    list_init(&session->unchecked_link);
    releases_check_later(core, session);
    budget_charge(core, NULL, whole_system_pages(core->backing, HOLDS_INITIAL_BYTES));
    core->sessions[id] = session;
    core->session_count++;
    return session;
}

void session_free(struct core *core, struct session *session)
{
    session_detach(core, session);
    stock_forget_session(session);
    core->backing->close(core->backing, &session->holds_file);
    budget_refund(core, NULL, whole_system_pages(core->backing, HOLDS_INITIAL_BYTES));
    session->user->used.connections--;
    core->sessions[session->id] = NULL;
    core->session_count--;

    list_remove(&session->ending_link);
    list_remove(&session->unchecked_link);
    ties_free(session);
    VECTOR_FREE(&session->credentials.groups);
    VECTOR_FREE(&session->request.results);
    VECTOR_FREE(&session->request.fresh_pages);
    VECTOR_FREE(&session->request.reservation.locations);
    free(session);
}

static void take_credentials(struct core *core, struct session *session,
                             const struct credentials *credentials, bool read_only)
{
    u32_vector *groups = &session->credentials.groups;

    session->credentials.gid = credentials->gid;
    groups->count = 0;
    for (size_t i = 0; i < credentials->groups.count; i++)
        must(VECTOR_PUSH(groups, credentials->groups.items[i]));
    session->is_admin = uid_is_admin(core, credentials->uid);
    session->read_only = read_only;
    session->record->pid = credentials->pid;
    memcpy(session->record->command, credentials->command, sizeof(credentials->command));
}

static int find_unused_record(struct core *core, uint32_t *id)
{
    struct state *state = core->state;

    for (*id = 1; *id < state->session_count; (*id)++)
        if (!core->sessions[*id] && !bit_test(core->blocked_sessions, *id))
            return 0;
    if (*id == SESSION_IDS) {
        memset(core->blocked_sessions, 0, sizeof(core->blocked_sessions));
        return REFUSE(core, ENOSPC, "the daemon has %u clients, and no id for another",
                      core->session_count);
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
    journal_forget(core, session);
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

    /* Ending, until its file exists: a crash in between leaves nothing behind. */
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
        bits_assign(core->blocked_sessions, id, id + 1, r == -EEXIST);
        r = budget_explain(core, r, &session->holds_file);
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
    int r = user_check_connections(core, user_of(core, credentials->uid));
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
    struct session *session = id < SESSION_IDS ? core->sessions[id] : NULL;

    if (!session || session->ending || session->record->secret != secret)
        return REFUSE(core, ECONNRESET, "the daemon has ended this connection; connect anew");

    /* The process may have dropped its privileges since it first connected. */
    session->user->used.connections--;
    events_forget(core, session);
    session->user = user_of(core, credentials->uid);
    session->user->used.connections++;
    session->credentials.uid = credentials->uid;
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
    session->request.progress = session->request.relief = (struct progress){0};
}

void request_finish(struct core *core, struct session *session)
{
    if (session->request.reservation.arena)
        reservation_cancel(core, &session->request.reservation);
    if (session->build)
        values_finish_request(core, session);
}

void session_commit_result(struct core *core, struct session *session, uint64_t result)
{
    must(VECTOR_PUSH(&session->request.results, result));
    journal_commit(core, session);
}

void session_detach(struct core *core, struct session *session)
{
    request_finish(core, session);
    values_abandon_build(core, session);
    events_forget(core, session);
}

int session_check_writer(struct core *core, const struct session *session)
{
    if (session->read_only)
        return REFUSE(core, EACCES, "permission denied: this connection is read-only");
    return 0;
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
    session->ending_number = core->endings++;
    session_detach(core, session);
    values_drop_fresh(core, session);
    list_append(&core->ending_sessions, &session->ending_link);
}

bool session_is_ending(const struct core *core, uint32_t id, uint64_t ending_number)
{
    const struct session *session = core->sessions[id];

    if (session && session->ending && session->ending_number == ending_number)
        return true;
    LIST_FOR_EACH (struct arena, arena, &core->ending_arenas, ending_link)
        if (arena->ending == ENDING_REVOKING && arena->ending_number == ending_number)
            return true;
    return false;
}

/* Returns the cost. */
static uint32_t revoke_group(struct core *core, struct arena *arena, uint32_t first, uint64_t slots)
{
    uint32_t cost = COST_OF_GROUP;

    for (; slots != 0; slots &= slots - 1, cost += COST_OF_REVOKING) {
        uint32_t index = first + lowest_bit(slots);
        object_revoke(core, arena, index, slot_handle(arena, index));
    }
    return cost;
}

/* Returns the cost, in the units of SLICE_ITEMS. */
static uint32_t untie_slice(struct core *core, struct session *session)
{
    struct map_entry *tie = map_from(&session->ties, session->ending_position);
    if (!tie)
        tie = map_from(&session->ties, 0);
    session->ending_position = (size_t)(tie - session->ties.entries);

    struct arena *arena = core->segments[tie->key].arena;
    uint32_t first = 0;
    uint64_t slots = tie_next_slots(tie->pointer, &first);
    if (slots != 0)
        return revoke_group(core, arena, first, slots);

    if (arena->table->identity.creator == session->id && !arena->destroyed) {
        arena_begin_destroy(core, arena);
        arena->ending_number = session->ending_number;
    }
    if (arena->values)
        values_roots_changed(core, arena);
    else if (arena->contents.tally.held_objects > 0)
        reclaim_later(core, arena);
    set_attached(arena, session->id, false);
    tie_drop(session, arena->id);
    return SLICE_ITEMS / 64;
}

void sessions_step(struct core *core)
{
    struct session *session = LIST_FIRST(&core->ending_sessions, struct session, ending_link);
    if (!session)
        return;

    list_append(&core->ending_sessions, &session->ending_link);
    for (uint32_t cost = 0; cost < SLICE_ITEMS;) {
        if (session->lanes.count > 0) {
            cost += stock_close_one(core, session);
        } else if (session->ties.count > 0) {
            cost += untie_slice(core, session);
        } else {
            remove_session(core, session);
            return;
        }
    }
}
