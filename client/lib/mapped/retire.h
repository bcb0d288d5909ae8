/* The end of attachments, and passing their ranges on to later arenas. An attachment is one of:
 *
 * Live: its arena is mapped. A live one that is detached has to ask the daemon again before use.
 *
 * Retired: its arena has ended, and zero pages cover the range. It is revived when the range goes
 * to another arena.
 *
 * Spare: its arena has ended, but the files stay mapped, since the daemon keeps them for this
 * client's next arena; see spares.h. No other client has an attachment to the range.
 *
 * Parked: a forked child has private pages in the range, which is therefore never used again. */
#pragma once

#include "client/lib/mapped/attachment.h"

/* A dead arena's range is left alone this long, for threads that stalled while they read it. */
#define QUARANTINE_NS (1 * NS_PER_SECOND)
#define QUARANTINE_MAX_ATTACHMENTS 256U
_Static_assert(QUARANTINE_MAX_ATTACHMENTS < SESSION_MAX_SPARES, "or none would be ready early");

/* How much address space the next arena may take, in a new range or in that of a dead one of its
 * kind. UINT64_MAX if there is no limit. */
uint64_t attachments_address_space(hd_client *client, bool for_values);

/* These need the client's lock. */
void attachments_retire_ended(hd_client *client);
void attachments_detach(hd_client *client); /* each arena must be asked for again */
void attachments_forget(hd_client *client); /* the same, when the session is over */
void attachments_free(hd_client *client);

/* These need the mappings' lock too. */
void attachment_retire(struct attachment *attachment);
void attachment_revive(struct attachment *attachment, uint64_t reference);

/* The two ends of a spare: it is live with the arena that has its files now, or it is retired. */
void attachment_recycle(struct attachment *attachment, uint64_t reference);
void attachment_cover_spare(struct attachment *attachment);

/* A mapping with no arena in it, for the arena that has this table. NULL if there is no room. */
struct mapping *attachments_find_range(hd_client *client, struct arena_shape shape, int table_fd);

/* In a forked child: takes a mapping out of use, and leaves it as it is for the pointers into it.
 */
void attachments_park(struct mapping *mapping);
