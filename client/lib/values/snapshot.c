/* Reading one moment's state.
 *
 * The reader first just reads, and checks that the arena's count of changes has stayed the same. If
 * it keeps losing, it asks the daemon for the history of proto/history.h, and reads through a
 * frozen guard. That copies each container when it is first reached, and undoes the changes since
 * the history began. A pass is good if the history that comes after it touches none of its new
 * copies; if it does, those are put right, for good, and the next pass has fewer new ones. */
#include "client/lib/link/call.h"
#include "client/lib/values/guard.h"
#include "proto/history.h"
#include "shm/cell.h"
#include "shm/support/map.h"

#include <sys/mman.h>

/* For so long, reading again is cheaper than asking for the history. */
#define RETRY_NS (NS_PER_MS / 10)
#define COPY_BLOCK_UNITS (1U << 16)

struct undo {
    struct history_entry entry;
    uint32_t earlier; /* the same container's, by position + 1 */
};

/* A value that the reader has reached, or that the history tells of. */
struct record {
    uint32_t *copy;  /* its head; NULL: not reached yet */
    uint32_t latest; /* undo, by position + 1 */
    uint32_t pass;   /* in which it was copied */
};

struct snapshot {
    hd_client *client;
    const hd_guard *guard; /* the real one */
    uint64_t cursor;
    uint32_t pass;
    bool has_history, is_out_of_memory;

    struct map by_index; /* by slot + 1: a record's position + 1 */
    VECTOR(struct record) records;
    VECTOR(struct undo) undos;
    u32_vector outdated; /* records whose copies this pass has got wrong */

    VECTOR(uint32_t *) blocks; /* of copies */
    uint32_t *room;
    uint64_t room_units;

    /* The frozen guard's slot words. They are all 0, which sends inline code to the library. */
    void *zero_words;
    size_t zero_bytes;
};

static void snapshot_end(struct snapshot *snapshot)
{
    if (snapshot->has_history)
        call_post_cleanup(snapshot->client,
                          REQUEST(END_HISTORY, end_history, NUMBER((uintptr_t)snapshot)));
    if (snapshot->zero_words)
        munmap(snapshot->zero_words, snapshot->zero_bytes);
    for (size_t i = 0; i < snapshot->blocks.count; i++)
        free(snapshot->blocks.items[i]);
    VECTOR_FREE(&snapshot->blocks);
    VECTOR_FREE(&snapshot->outdated);
    VECTOR_FREE(&snapshot->undos);
    VECTOR_FREE(&snapshot->records);
    map_free(&snapshot->by_index);
}

/* Records move when one is added. NULL: out of memory. */
static struct record *record_of(struct snapshot *snapshot, uint32_t index)
{
    struct map_entry *entry =
        VECTOR_RESERVE(&snapshot->records, 1) ? map_put(&snapshot->by_index, index + 1) : NULL;

    if (!entry)
        return NULL;
    if (entry->number == 0) {
        snapshot->records.items[snapshot->records.count++] = (struct record){0};
        entry->number = snapshot->records.count;
    }
    return &snapshot->records.items[entry->number - 1];
}

static uint32_t *take_room(struct snapshot *snapshot, uint64_t units)
{
    if (units > snapshot->room_units) {
        uint64_t size = max_u64(units, COPY_BLOCK_UNITS);
        uint32_t *block =
            VECTOR_RESERVE(&snapshot->blocks, 1) ? malloc(size * CELL_UNIT_BYTES) : NULL;
        if (!block)
            return NULL;
        snapshot->room = snapshot->blocks.items[snapshot->blocks.count++] = block;
        snapshot->room_units = size;
    }
    snapshot->room_units -= units;
    snapshot->room += units;
    return snapshot->room - units;
}

static uint32_t *copy_of(struct snapshot *snapshot, const uint32_t *cell)
{
    uint32_t head = LOAD_ACQUIRE(*cell);
    uint32_t *room = take_room(snapshot, cell_units(head, cell_capacity(cell, head)));

    return room ? cell_copy(room, cell, head) : NULL;
}

/* A cell that was replaced is never changed again, so nothing after that counts. */
static const struct history_entry *replacement_of(const struct snapshot *snapshot,
                                                  const struct record *record)
{
    const struct undo *undo = record->latest ? &snapshot->undos.items[record->latest - 1] : NULL;
    return undo && undo->entry.place == HISTORY_CELL ? &undo->entry : NULL;
}

/* Takes the copy back to the snapshot's moment, as far as the history is known. A record that has
 * no copy yet gets one of `present`. */
static bool restore(struct snapshot *snapshot, struct record *record, const uint32_t *present)
{
    const struct history_entry *replacement = replacement_of(snapshot, record);
    const uint32_t *cells = (const uint32_t *)(const void *)snapshot->guard->cells;

    if (replacement || !record->copy)
        record->copy = copy_of(snapshot, replacement ? cells + replacement->old : present);

    uint32_t *copy = record->copy;
    for (uint32_t at = record->latest; copy && at != 0;
         at = snapshot->undos.items[at - 1].earlier) {
        struct history_entry entry = snapshot->undos.items[at - 1].entry;
        if (entry.place == HISTORY_LENGTH)
            *copy = head_with_length(*copy, min_u32(head_length(*copy), entry.old));
        else if (entry.place < head_tokens(*copy))
            copy[1 + entry.place] = entry.old;
    }
    return copy != NULL;
}

/* A placeholder can, and one that has been filled in has a capacity. */
static bool can_change(uint32_t head)
{
    return head_type(head) >= CELL_ARRAY || head_type(head) == CELL_INVALID ||
           (head & CELL_HAS_CAPACITY);
}

hd_view snapshot_follow(const hd_guard *frozen, uint32_t index)
{
    struct snapshot *snapshot = (struct snapshot *)frozen->extra[EXTRA_SNAPSHOT];
    hd_view view = hd_view_follow(snapshot->guard, &index);

    if (!view.data || !can_change(view.head))
        return view;
    struct record *record = record_of(snapshot, index);
    if (record && !record->copy && restore(snapshot, record, view.data - 1))
        record->pass = snapshot->pass;
    if (record && record->copy)
        return (hd_view){record->copy + 1, *record->copy, index};
    snapshot->is_out_of_memory = true;
    return hd_view_none();
}

static bool note_entry(struct snapshot *snapshot, struct history_entry entry)
{
    struct record *record = record_of(snapshot, entry.index);

    if (!record)
        return false;
    if ((record->copy && record->pass != snapshot->pass) || replacement_of(snapshot, record))
        return true;
    if (!VECTOR_PUSH(&snapshot->undos, (struct undo){entry, record->latest}))
        return false;
    record->latest = (uint32_t)snapshot->undos.count;
    return !record->copy ||
           VECTOR_PUSH(&snapshot->outdated, (uint32_t)(record - snapshot->records.items));
}

/* The first request starts the history. `*end` is the cursor after all that the daemon has. */
static int ask_for_history(struct snapshot *snapshot, uint64_t *end)
{
    Wire__History *message =
        MESSAGE(History, history, .id = (uintptr_t)snapshot, .has_cursor = snapshot->has_history,
                .cursor = snapshot->cursor);
    uint64_t arena = LOAD_RELAXED(guard_attachment(snapshot->guard)->arena);
    CALL(call);

    snapshot->has_history = true;
    int r =
        call_run(snapshot->client, request_on(arena, REQUEST(HISTORY, history, message)), &call);
    if (r < 0)
        return r;
    *end = call->reply->cursor;
    for (size_t i = 0; i < call->reply->n_history / HISTORY_ENTRY_NUMBERS;
         i++, snapshot->cursor++) {
        const uint32_t *numbers = call->reply->history + i * HISTORY_ENTRY_NUMBERS;
        if (!note_entry(snapshot, (struct history_entry){numbers[0], numbers[1], numbers[2]}))
            return fail_no_memory();
    }
    return 0;
}

/* Reads all history that can bear on the pass, and puts its copies right. */
static int catch_up(struct snapshot *snapshot)
{
    uint64_t goal = 0;
    uint64_t end = 0;

    snapshot->outdated.count = 0;
    int r = ask_for_history(snapshot, &goal);
    while (r == 0 && snapshot->cursor < goal)
        r = ask_for_history(snapshot, &end);

    for (size_t i = 0; r == 0 && i < snapshot->outdated.count; i++) {
        struct record *record = &snapshot->records.items[snapshot->outdated.items[i]];
        if (record->pass == snapshot->pass && !restore(snapshot, record, record->copy))
            r = fail_no_memory();
        record->pass = 0; /* once is enough */
    }
    return r;
}

static int freeze(struct snapshot *snapshot, hd_guard *frozen)
{
    snapshot->zero_bytes =
        guard_attachment(snapshot->guard)->table->identity.slot_capacity * sizeof(uint64_t);
    void *zeroes = mmap(NULL, snapshot->zero_bytes, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (zeroes == MAP_FAILED)
        return fail_system(errno, "map the memory for a snapshot");

    frozen->words = snapshot->zero_words = zeroes;
    frozen->cells = zeroes;
    frozen->scope.thread = NULL;
    frozen->extra[EXTRA_SNAPSHOT] = (uintptr_t)snapshot;
    return ask_for_history(snapshot, &snapshot->cursor);
}

struct reading {
    hd_view_reader *read;
    void *context;
    uint32_t root; /* its slot */
    int result;
};

/* -EAGAIN: the daemon has lost the history. */
static int read_frozen(hd_client *client, const hd_guard *guard, struct reading *reading)
{
    CLEANUP(snapshot_end) struct snapshot snapshot = {.client = client, .guard = guard};
    struct saved_error of_reader;
    hd_guard frozen = *guard;

    int r = freeze(&snapshot, &frozen);
    while (r == 0 && (snapshot.pass++ == 0 || snapshot.outdated.count > 0)) {
        reading->result =
            reading->read(reading->context, &frozen, snapshot_follow(&frozen, reading->root));
        error_save(&of_reader);
        r = snapshot.is_out_of_memory ? fail_no_memory() : catch_up(&snapshot);
        if (r == 0)
            error_restore(&of_reader);
    }
    return r;
}

/* The loads pair with the stores of commit_begin() and commit_end() in the daemon. */
static bool read_undisturbed(const hd_guard *guard, struct reading *reading)
{
    const uint64_t *changes = &guard_attachment(guard)->table->changes;
    uint64_t before = LOAD_ACQUIRE(*changes);

    if (before % 2 != 0)
        return false;
    reading->result = reading->read(reading->context, guard, hd_view_follow(guard, &reading->root));
    return LOAD_ACQUIRE(*changes) == before; /* after the views' loads, which all acquire */
}

int hd_value_snapshot(hd_client *client, hd_handle value, hd_view_reader *read, void *context)
{
    GUARD(guard);
    hd_view view;

    int r = hd_guard_open_at(client, value, &guard, &view);
    if (r < 0)
        return r;

    struct reading reading = {read, context, view.token, 0};
    uint64_t patience_ns = monotonic_ns() + RETRY_NS;
    do {
        if (read_undisturbed(&guard, &reading))
            return reading.result;
    } while (monotonic_ns() < patience_ns);

    while ((r = read_frozen(client, &guard, &reading)) == -EAGAIN)
        continue;
    return r < 0 ? r : reading.result;
}
