#include "proto/saved/parts.h"

#include "shm/support/basics.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <xxhash.h>

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__,
               "fixed-size numbers are copied as they are");

#define NUMBER_MAX_BYTES 10U

/* Every format starts with this, so that a newer file can be told from a damaged one. */
struct header {
    char magic[SAVED_MAGIC_BYTES];
    uint32_t format;
    uint64_t checksum;
};

static uint64_t header_checksum(const struct header *header)
{
    return XXH3_64bits(header, offsetof(struct header, checksum));
}

/* ---- Writing ---- */

static void write_whole(struct part_writer *writer, const void *from, size_t bytes)
{
    for (size_t done = 0; writer->error == 0 && done < bytes;) {
        ssize_t count =
            TEMP_FAILURE_RETRY(write(writer->fd, (const char *)from + done, bytes - done));
        if (count < 0)
            writer->error = -errno;
        else
            done += (size_t)count;
    }
    writer->written_bytes += bytes;
}

void parts_begin(struct part_writer *writer, int fd)
{
    struct header header = {.format = SAVED_FORMAT};

    memcpy(header.magic, SAVED_MAGIC, sizeof(header.magic));
    writer->fd = fd;
    writer->error = 0;
    writer->written_bytes = 0;
    writer->checksum = header.checksum = header_checksum(&header);
    writer->at = writer->buffer + PART_LENGTH_BYTES;
    writer->end = writer->at + SAVED_PART_MAX_BYTES;
    write_whole(writer, &header, sizeof(header));
}

static void write_part(struct part_writer *writer)
{
    size_t bytes = (size_t)(writer->at - writer->buffer);

    memcpy(writer->buffer, &(uint32_t){(uint32_t)bytes - PART_LENGTH_BYTES}, PART_LENGTH_BYTES);
    writer->checksum = XXH3_64bits_withSeed(writer->buffer, bytes, writer->checksum);
    memcpy(writer->at, &writer->checksum, PART_CHECKSUM_BYTES);
    write_whole(writer, writer->buffer, bytes + PART_CHECKSUM_BYTES);
    writer->at = writer->buffer + PART_LENGTH_BYTES;
}

int parts_finish(struct part_writer *writer)
{
    if (writer->at > writer->buffer + PART_LENGTH_BYTES)
        write_part(writer);
    write_part(writer);
    return writer->error;
}

void *parts_take_room(struct part_writer *writer, size_t *bytes)
{
    if (UNLIKELY(writer->at == writer->end))
        write_part(writer);
    *bytes = min_u64(*bytes, (size_t)(writer->end - writer->at));
    writer->at += *bytes;
    return writer->at - *bytes;
}

void put_bytes(struct part_writer *writer, const void *bytes, size_t count)
{
    for (size_t done = 0, piece; done < count && writer->error == 0; done += piece) {
        piece = count - done;
        void *room = parts_take_room(writer, &piece);
        memcpy(room, (const char *)bytes + done, piece);
    }
}

/* Seven bits in each byte, lowest first. The eighth says that more follow. */
void put_number(struct part_writer *writer, uint64_t number)
{
    do {
        if (UNLIKELY(writer->at == writer->end))
            write_part(writer);
        *writer->at++ = (uint8_t)(number < 0x80 ? number : number | 0x80);
    } while ((number >>= 7) != 0);
}

void put_text(struct part_writer *writer, const char *text, size_t length)
{
    put_number(writer, length);
    put_bytes(writer, text, length);
}

/* ---- Reading ---- */

int parts_refuse(struct part_reader *reader, int code, const char *format, ...)
{
    va_list arguments;

    if (reader->error != 0)
        return reader->error;
    va_start(arguments, format);
    vsnprintf(reader->fault, sizeof(reader->fault), format, arguments);
    va_end(arguments);
    reader->at = reader->end;
    return reader->error = -code;
}

int parts_refuse_impossible(struct part_reader *reader, const char *what)
{
    return parts_refuse(reader, EUCLEAN, "it is damaged: before byte %" PRIu64 ", %s is impossible",
                        reader->read_bytes, what);
}

static int refuse_cut_off(struct part_reader *reader, uint64_t bytes)
{
    return parts_refuse(reader, EUCLEAN, "it is cut off: it ends after %" PRIu64 " bytes", bytes);
}

static bool wait_for_input(struct part_reader *reader)
{
    struct pollfd fds[] = {{reader->fd, POLLIN, 0}, {reader->stop_fd, POLLIN, 0}};

    poll(fds, reader->stop_fd > 0 ? 2 : 1, -1);
    return fds[1].revents == 0 || parts_refuse(reader, EINTR, "a signal has stopped the work") == 0;
}

/* Less than `bytes` only at the end of the file, or after an error. */
static size_t read_up_to(struct part_reader *reader, void *out, size_t bytes)
{
    size_t done = 0;

    while (reader->error == 0 && done < bytes && wait_for_input(reader)) {
        ssize_t count = TEMP_FAILURE_RETRY(read(reader->fd, (char *)out + done, bytes - done));
        if (count == 0)
            break;
        if (count > 0)
            done += (size_t)count;
        else if (errno != EAGAIN)
            parts_refuse(reader, errno, "it cannot be read: %s", strerror(errno));
    }
    reader->read_bytes += done;
    return done;
}

static int read_whole(struct part_reader *reader, void *out, size_t bytes)
{
    return read_up_to(reader, out, bytes) < bytes ? refuse_cut_off(reader, reader->read_bytes)
                                                  : reader->error;
}

static uint64_t bytes_left_in(int fd)
{
    struct stat status;
    off_t at = lseek(fd, 0, SEEK_CUR);

    if (at < 0 || fstat(fd, &status) < 0 || !S_ISREG(status.st_mode) || status.st_size < at)
        return 0;
    return (uint64_t)(status.st_size - at);
}

int parts_open(struct part_reader *reader)
{
    struct header header = {0};

    reader->total_bytes = bytes_left_in(reader->fd);
    size_t bytes = read_up_to(reader, &header, sizeof(header));
    if (bytes == 0)
        return parts_refuse(reader, EUCLEAN, "it is empty");
    if (memcmp(header.magic, SAVED_MAGIC, min_u64(bytes, sizeof(header.magic))) != 0)
        return parts_refuse(reader, EINVAL,
                            "it is not a file that handled has saved; if it is compressed, unpack "
                            "it first");
    if (bytes < sizeof(header))
        return refuse_cut_off(reader, bytes);
    if (header.checksum != header_checksum(&header) || header.format == 0)
        return parts_refuse(reader, EUCLEAN, "it is damaged: its header fails the checksum");
    if (header.format > SAVED_FORMAT)
        return parts_refuse(reader, EPROTONOSUPPORT,
                            "it has format %u, which is newer than this release's %u; use a newer "
                            "release",
                            header.format, SAVED_FORMAT);
    reader->format = header.format;
    reader->checksum = header.checksum;
    return reader->error;
}

/* Returns the part's length, which is 0 for the last one, and after an error. */
static uint32_t read_part(struct part_reader *reader)
{
    uint8_t *payload = reader->buffer + PART_LENGTH_BYTES;
    uint64_t start = reader->read_bytes;
    uint32_t length;

    if (read_whole(reader, reader->buffer, PART_LENGTH_BYTES) < 0)
        return 0;
    memcpy(&length, reader->buffer, sizeof(length));
    bool is_sound = length <= SAVED_PART_MAX_BYTES &&
                    read_whole(reader, payload, length + PART_CHECKSUM_BYTES) == 0;
    if (is_sound) {
        reader->checksum =
            XXH3_64bits_withSeed(reader->buffer, PART_LENGTH_BYTES + length, reader->checksum);
        is_sound = memcmp(payload + length, &reader->checksum, PART_CHECKSUM_BYTES) == 0;
    }
    if (!is_sound) {
        parts_refuse(reader, EUCLEAN,
                     "it is damaged: the part at byte %" PRIu64 " fails its checksum", start);
        return 0;
    }
    reader->at = payload;
    reader->end = payload + length;
    if (reader->progress)
        reader->progress(reader->read_bytes, reader->total_bytes);
    return length;
}

static inline bool has_bytes(struct part_reader *reader)
{
    return LIKELY(reader->at != reader->end) || read_part(reader) > 0 ||
           parts_refuse_impossible(reader, "the end") == 0;
}

int parts_close(struct part_reader *reader)
{
    if (reader->at != reader->end || read_part(reader) > 0)
        return parts_refuse_impossible(reader, "what follows the last arena");

    uint64_t end = reader->read_bytes;
    if (read_up_to(reader, reader->buffer, 1) > 0)
        parts_refuse(reader, EUCLEAN, "it is damaged: something follows its end at byte %" PRIu64,
                     end);
    return reader->error;
}

int parts_expect(struct part_reader *reader, uint64_t bytes)
{
    uint64_t position = reader->read_bytes - (uint64_t)(reader->end - reader->at);

    if (reader->total_bytes != 0 && !span_fits(position, bytes, reader->total_bytes))
        return refuse_cut_off(reader, reader->total_bytes);
    return reader->error;
}

const uint8_t *get_bytes(struct part_reader *reader, size_t *bytes)
{
    if (!has_bytes(reader))
        return NULL;
    *bytes = min_u64(*bytes, (size_t)(reader->end - reader->at));
    reader->at += *bytes;
    return reader->at - *bytes;
}

uint8_t get_byte(struct part_reader *reader)
{
    return has_bytes(reader) ? *reader->at++ : 0;
}

uint64_t get_number(struct part_reader *reader, uint64_t most, const char *what)
{
    uint64_t number = 0;

    for (uint32_t i = 0; i < NUMBER_MAX_BYTES; i++) {
        uint64_t byte = get_byte(reader);
        number |= (byte & 0x7f) << 7 * i;
        if (byte >= 0x80)
            continue;
        if (number <= most && (i + 1 < NUMBER_MAX_BYTES || byte <= 1))
            return reader->error == 0 ? number : 0;
        break;
    }
    parts_refuse_impossible(reader, what);
    return 0;
}

size_t get_text(struct part_reader *reader, char *out, size_t most, const char *what)
{
    size_t length = get_number(reader, most, what);

    for (size_t i = 0; i < length; i++)
        if ((out[i] = (char)get_byte(reader)) == 0)
            parts_refuse_impossible(reader, what);
    out[length] = 0;
    return length;
}
