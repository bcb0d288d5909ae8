/* The outer layer of a saved file: a header, and a stream of bytes that is cut into parts.
 *
 * Each part's checksum starts from the one before, so parts that are swapped, repeated or taken
 * from another file fail too. A reader hands out no byte of a part before it has checked it.
 *
 * In both directions the first error sticks and makes later calls do nothing, so a caller need not
 * check each number. */
#pragma once

#include "proto/saved/format.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PART_LENGTH_BYTES 4U
#define PART_CHECKSUM_BYTES 8U
#define PART_BUFFER_BYTES (PART_LENGTH_BYTES + SAVED_PART_MAX_BYTES + PART_CHECKSUM_BYTES)

struct part_writer {
    int fd;
    int error; /* a negative errno */
    uint64_t checksum;
    uint64_t written_bytes;
    uint8_t *at, *end;
    uint8_t buffer[PART_BUFFER_BYTES];
};

void parts_begin(struct part_writer *writer, int fd);

/* Writes the last part, and the empty one that marks the end. Returns the writer's error. */
int parts_finish(struct part_writer *writer);

/* Room for at least one byte and at most `*bytes`, which the caller then fills whole. */
void *parts_take_room(struct part_writer *writer, size_t *bytes);

void put_bytes(struct part_writer *writer, const void *bytes, size_t count);
void put_number(struct part_writer *writer, uint64_t number);
void put_text(struct part_writer *writer, const char *text, size_t length);

struct part_reader {
    /* The caller sets these, and zeroes the rest. A `total_bytes` of 0 is unknown. */
    int fd;
    int stop_fd; /* above 0: the reading fails with -EINTR once this one is readable */
    void (*progress)(uint64_t read_bytes, uint64_t total_bytes);

    int error;       /* a negative errno */
    char fault[480]; /* the same in words, to follow the file's name and a colon */
    uint32_t format;
    uint64_t checksum;
    uint64_t read_bytes, total_bytes;
    const uint8_t *at, *end;
    uint8_t buffer[PART_BUFFER_BYTES];
};

/* Both return the reader's error. The second checks that the stream and the file end here. */
int parts_open(struct part_reader *reader);
int parts_close(struct part_reader *reader);

/* Records the fault, unless there is one already. `code` is a positive errno. */
int parts_refuse(struct part_reader *reader, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Refuses a file whose checksums are right, and which yet says something that cannot be. */
int parts_refuse_impossible(struct part_reader *reader, const char *what);

/* Fails if the file's size is known, and is too small for so many more bytes. */
int parts_expect(struct part_reader *reader, uint64_t bytes);

/* At least one byte and at most `*bytes`, which last until the next call. NULL after an error. */
const uint8_t *get_bytes(struct part_reader *reader, size_t *bytes);

/* 0 after an error. A number above `most` is one, which `what` helps to explain. */
uint64_t get_number(struct part_reader *reader, uint64_t most, const char *what);
uint8_t get_byte(struct part_reader *reader);

/* `out` has room for `most` bytes and a NUL. The text itself may contain none. */
size_t get_text(struct part_reader *reader, char *out, size_t most, const char *what);
