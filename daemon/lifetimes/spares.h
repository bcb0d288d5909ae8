/* Spares: the files of small dead arenas, kept for a moment for their creator's next ones. That
 * saves both sides from making, mapping and unmapping them, which is most of what an arena costs.
 *
 * A descriptor cannot be taken back, so whoever had one for the dead arena can reach the next. The
 * files are therefore recycled only if no descriptor went anywhere but through the connection that
 * created the dead arena, and only for an arena that the same connection creates and may write.
 * The client says with a key whether it is still the only holder: it changes the key when it forks.
 *
 * A spare keeps its id, and is charged to its user. The directory marks the id, so that the client
 * knows to keep its mapping, and so that the next daemon removes the files. */
#pragma once

#include "daemon/lifetimes/session.h"

struct spare;

extern const struct layer spares_layer;

/* For a new arena. With a key of 0, its files are never recycled. */
void spares_allow(struct arena *arena, const struct session *creator, uint64_t key);

/* The session is about to get descriptors of the arena's files. */
void spares_note_holder(struct arena *arena, const struct session *session);

/* For an arena that has nothing left but its files. True if it has left the directory, and its
 * files, id and charges have gone to a spare. */
bool spare_keep(struct core *core, struct arena *arena);

/* The spare that the dead arena has left, if the session may have it for an arena of these flags
 * and sizes. Otherwise NULL. */
struct spare *spare_find(struct core *core, struct session *session, uint64_t dead_arena,
                         uint64_t key, const struct table_identity *wanted);

/* Ends the spare. Gives an arena with its id, files and charges, whose table has nothing but free
 * slots and unused lanes; or NULL if the files cannot be wiped just now. */
struct arena *spare_recycle(struct core *core, struct spare *spare);

/* Memory or ids are short: has all spares removed, and keeps no new ones for a while. True once
 * none is left. */
bool spares_give_up(struct core *core);
