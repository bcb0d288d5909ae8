/* What programs have compiled in from the public headers. The headers cannot include shm/, so this
 * keeps the two in step, and keeps the structs that callers allocate from changing. */
#include "shm/cell.h"
#include "shm/queue/layout.h"
#include "shm/table.h"

#include <handled/queue.h>
#include <handled/value.h>

/* NOLINTBEGIN(misc-redundant-expression): that both sides are equal is the point */
#define SAME(public, ours) _Static_assert((uint64_t)(public) == (uint64_t)(ours), #public)

SAME(HD_NAME_MAX_BYTES, NAME_MAX_BYTES);
SAME(HD_TAG_MAX_BYTES, TYPE_MAX_BYTES);
SAME(HD_PINS_MAX, SESSION_MAX_PINS);
SAME(HD_RETAINS_MAX, SESSION_MAX_RETAINS);
SAME(HD_VALUE_TEXT_MAX_BYTES, VALUE_TEXT_MAX_BYTES);
SAME(HD_VALUE_KEY_MAX_BYTES, VALUE_KEY_MAX_BYTES);
SAME(HD_VALUE_MAX_LENGTH, VALUE_MAX_LENGTH);
SAME(HD_VALUE_MAX_DEPTH, VALUE_MAX_DEPTH);
SAME(HD_VALUE_FILL_MAX_LENGTH, VALUE_FILL_MAX_LENGTH);

SAME(HD_ARENA_PERSISTENT, ARENA_PERSISTENT);
SAME(HD_ARENA_VALUES, ARENA_VALUES);
SAME(HD_ARENA_UNTIL_EMPTY, ARENA_UNTIL_EMPTY);
SAME(HD_ARENA_COLLECT_ALWAYS, ARENA_COLLECT_ALWAYS);

SAME(HD_QUEUE_BROADCAST, QUEUE_BROADCAST);
SAME(HD_QUEUE_UNBOUNDED, QUEUE_UNBOUNDED);
SAME(HD_QUEUE_MAX_CAPACITY, QUEUE_MAX_CAPACITY);
SAME(HD_QUEUE_MAX_ENDS, QUEUE_MAX_ENDS);
SAME(HD_QUEUE_MAX_ENDS, SESSION_MAX_ENDS);
SAME(HD_QUEUE_MAX_LOANS, END_MAX_LOANS);

SAME(HD_TYPE_INVALID, CELL_INVALID);
SAME(HD_TYPE_NULL, CELL_NULL);
SAME(HD_TYPE_BOOL, CELL_BOOL);
SAME(HD_TYPE_INT, CELL_INT);
SAME(HD_TYPE_DOUBLE, CELL_DOUBLE);
SAME(HD_TYPE_HANDLE, CELL_HANDLE);
SAME(HD_TYPE_STRING, CELL_STRING);
SAME(HD_TYPE_BYTES, CELL_BYTES);
SAME(HD_TYPE_ARRAY, CELL_ARRAY);
SAME(HD_TYPE_OBJECT, CELL_OBJECT);

SAME(sizeof(struct hd_lookup), SEGMENT_IDS * 24);
SAME(sizeof(struct hd_findings), SEGMENT_SLOTS * 16 + 64);
SAME(sizeof(struct hd_type_check), 24);
SAME(sizeof(struct hd_thread), 32);
SAME(sizeof(hd_scope), 64);
SAME(sizeof(hd_async_guard), 16);
SAME(sizeof(hd_guard), 128);
SAME(sizeof(hd_view), 16);
SAME(sizeof(struct hd_message), 64);
SAME(sizeof(struct hd_event), 320);
/* NOLINTEND(misc-redundant-expression) */
