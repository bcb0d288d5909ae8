/* Every limit and default. docs/limits.md explains them. */
#pragma once

#include "shm/support/basics.h"

/* Arenas */
#define ARENA_DEFAULT_BYTES (2 * GIB)
#define ARENA_MAX_BYTES (32 * GIB)
#define ARENA_DEFAULT_OBJECTS 16000000U
#define ARENA_MAX_OBJECTS 1000000000U
#define ARENA_DEFAULT_MODE 0600U
#define ARENA_MAX_TYPES 1023U
#define TYPE_MAX_BYTES 127U
#define ALIGNMENT_MAX_BYTES 4096U
#define SESSION_MAX_SPARES 320U /* dead arenas whose files are kept for recycling */
#define INSTANCE_MAX_SPARES 4096U

/* Values */
#define VALUE_ARENA_MAX_BYTES (4 * GIB)
#define VALUE_TEXT_MAX_BYTES ((1U << 27) - 1)
#define VALUE_INTERN_MAX_BYTES (8U << 20)
#define VALUE_KEY_MAX_BYTES (1U << 16)
#define VALUE_MAX_LENGTH (1U << 24)
#define VALUE_MAX_DEPTH (1U << 21)
#define VALUE_FILL_MAX_LENGTH (1U << 15)
#define POINTER_MAX_BYTES (128U << 10)
#define PATCH_COPY_MAX_DEPTH 10000U
#define HISTORY_MAX_ENTRIES (1U << 22) /* a reader that falls further behind starts again */
#define SESSION_MAX_HISTORY_READERS 1024U

/* Names */
#define NAME_MAX_BYTES 255U
#define INSTANCE_MAX_NAMES (1U << 20)
#define INSTANCE_NAME_MAX_BYTES 64U

/* Clients */
#define SESSION_IDS 16384U /* 0 is no client */
#define SESSION_MAX_PINS (4U << 20)
#define SESSION_MAX_RETAINS SESSION_MAX_PINS /* the regions of a holds file have one size */
#define SESSION_MAX_WATCHES 16384U
#define SESSION_MAX_EVENTS 1024U
#define TIMEOUT_DEFAULT_MS 10000U

/* Stock */
#define ARENA_MAX_LANES 16384U
#define SESSION_MAX_LANES 4096U
#define SESSION_STOCK_MAX_BYTES (16 * MIB)
#define SESSION_STOCK_MAX_OBJECTS 131072U
#define LANE_MAX_OBJECTS 16384U
#define STOCK_HEADROOM_SHARE 16U /* one batch takes at most this fraction of what is left */

/* Stock of objects above 8 KiB, which only unzeroed allocations and loans use */
#define LARGE_STOCK_OBJECT_MAX_BYTES (16 * MIB)
#define LARGE_REFILL_MAX_BYTES (32 * MIB)
#define SESSION_LARGE_STOCK_MAX_BYTES (64 * MIB)

/* Queues */
#define QUEUE_DEFAULT_CAPACITY 1024U
#define QUEUE_MAX_CAPACITY (1U << 24)
#define QUEUE_DEFAULT_DELIVERIES 5U
#define QUEUE_MAX_ENDS 4096U
#define ARENA_MAX_QUEUES 65535U
#define SESSION_MAX_ENDS 4096U
#define END_MAX_LOANS 65528U

/* Quotas, for users other than administrators */
#define USER_DEFAULT_BYTES_SHARE 4U /* this fraction of --max-bytes */
#define USER_DEFAULT_ARENAS 4096U
#define USER_DEFAULT_CONNECTIONS 512U
#define USER_DEFAULT_NAMES 65536U
#define USER_MAX_WATCHES 65536U

/* The wire */
#define FRAME_MAX_BYTES (256U << 10)
#define FRAME_MAX_DESCRIPTORS 3U
#define BATCH_MAX_HANDLES 4096U
