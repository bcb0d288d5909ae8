/* Format 1 of a saved file, which docs/saving.md describes field by field. It has been released, so
 * no number here may change. None of them is taken from the memory layout, which may. */
#pragma once

#define SAVED_FORMAT 1U

/* The first byte is not ASCII, and the last four show a transfer that has changed line ends. */
#define SAVED_MAGIC "\x89handled\r\n\x1a\n"
#define SAVED_MAGIC_BYTES 12U

#define SAVED_PART_MAX_BYTES (256U << 10)
#define SAVED_TEXT_MAX_BYTES 255U

/* The first slots of a value arena hold its immortal values, and have no records. */
#define SAVED_IMMORTALS 4U

enum saved_arena_flag {
    SAVED_VALUES = 0x1,
    SAVED_UNTIL_EMPTY = 0x2,
    SAVED_COLLECT_ALWAYS = 0x4,
    SAVED_FOR_DOCUMENT = 0x8,
    SAVED_WAS_USED = 0x10,
    SAVED_ARENA_FLAGS = 0x1f,
};

/* The low four bits of a slot's first byte. */
enum saved_kind {
    SAVED_FREE,

    /* In a byte arena */
    SAVED_BLOCK,
    SAVED_CLONE,
    SAVED_QUEUE,

    /* In a value arena */
    SAVED_PLACEHOLDER,
    SAVED_NULL,
    SAVED_BOOL,
    SAVED_INT,
    SAVED_DOUBLE,
    SAVED_HANDLE,
    SAVED_STRING,
    SAVED_BYTES,
    SAVED_ARRAY,
    SAVED_OBJECT,
    SAVED_BIG_INT, /* beyond 64 bits: the nearest double, and its decimal digits */
    SAVED_KINDS,
};
#define SAVED_KIND_MASK 0xfU

/* The other bits of that byte. */
enum saved_slot_flag {
    SAVED_NAMED = 0x10,  /* it has, or has had, a name */
    SAVED_CLONED = 0x20, /* it is, or has had, a clone */
    SAVED_FILLED = 0x40, /* a value that was a placeholder, and so is not one with its equals */
};

enum saved_queue_flag {
    SAVED_BROADCAST = 0x1,
    SAVED_UNBOUNDED = 0x2,
    SAVED_ENDED = 0x4,
    SAVED_QUEUE_FLAGS = 0x7,
};
