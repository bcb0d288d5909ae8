#include "client/handlectl/payload.h"

#include "client/handlectl/output/print.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#define PIECE_BYTES (4U << 20)
#define DUMP_ROW_BYTES 16U

static const char *spool_directory(void)
{
    const char *directory = getenv("TMPDIR");
    return directory && *directory ? directory : "/var/tmp";
}

static int open_spool(void)
{
    AUTO_FREE char *path = format_text("%s/handlectl-XXXXXX", spool_directory());

    int fd = open(spool_directory(), O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    if (fd < 0 && (fd = mkostemp(path, O_CLOEXEC)) >= 0)
        unlink(path);
    if (fd < 0) /* as in a container with a read-only root */
        fd = memfd_create("handlectl", MFD_CLOEXEC);
    if (fd < 0)
        fail("cannot make a temporary file: %s", strerror(errno));
    return fd;
}

static void spool_write(int fd, const char *bytes, size_t length)
{
    for (ssize_t count; length > 0; bytes += count, length -= (size_t)count)
        if ((count = write(fd, bytes, length)) < 0)
            fail("cannot keep the input in %s until it ends: %s; TMPDIR names another place",
                 spool_directory(), strerror(errno));
}

/* Standard input stays open, so that no later file takes its number. */
static void close_input(const struct input *input)
{
    if (input->fd != STDIN_FILENO)
        close(input->fd);
}

static void spool_rest(struct source *source, uint64_t limit)
{
    AUTO_FREE char *piece = allocated(malloc(PIECE_BYTES));
    int spool = open_spool();

    for (size_t count = PIECE_BYTES; count == PIECE_BYTES;) {
        progress_show("received", source->size, 0);
        count = input_read(&source->rest, piece, PIECE_BYTES);
        if ((source->size += count) > limit)
            fail("%s is too large: there is room for at most %s", source->rest.name,
                 SIZE_TEXT(limit));
        spool_write(spool, piece, count);
    }
    lseek(spool, 0, SEEK_SET);
    close_input(&source->rest);
    source->rest = (struct input){.fd = spool, .name = "the temporary file"};
}

/* Files in /proc and /sys misstate their size, so a short input is measured by reading it. */
struct source source_measure(struct input input, uint64_t limit)
{
    struct source source = {.head = allocated(malloc(PIECE_BYTES)), .rest = input};

    source.size = source.head_bytes = input_read(&input, source.head, PIECE_BYTES);
    if (source.size == PIECE_BYTES && input.file_size >= PIECE_BYTES)
        source.size = input.file_size;
    else if (source.size == PIECE_BYTES)
        spool_rest(&source, limit);
    return source;
}

void source_copy(const struct source *source, char *object)
{
    uint64_t done = source->head_bytes;

    memcpy(object, source->head, source->head_bytes);
    if (done < PIECE_BYTES)
        return;
    for (size_t count = 1; done < source->size && count > 0; done += count) {
        progress_show("stored", done, source->size);
        count = input_read(&source->rest, object + done, smaller(source->size - done, PIECE_BYTES));
    }
    if (done < source->size || input_read(&source->rest, &(char){0}, 1) > 0)
        fail("%s changed its size while it was read; nothing was stored", source->rest.name);
    progress_end();
}

void source_close(struct source *source)
{
    free(source->head);
    close_input(&source->rest);
}

/* As hexdump -Cv prints it. */
static void print_dump(const unsigned char *bytes, size_t size)
{
    static const char digits[] = "0123456789abcdef";

    for (size_t offset = 0; offset < size; offset += DUMP_ROW_BYTES) {
        char hex[3 * DUMP_ROW_BYTES + 2] = "", letters[DUMP_ROW_BYTES + 1] = "";
        memset(hex, ' ', sizeof(hex) - 1);
        for (size_t i = 0; i < smaller(size - offset, DUMP_ROW_BYTES); i++) {
            unsigned char byte = bytes[offset + i];
            memcpy(hex + 3 * i + i / 8, (char[]){digits[byte >> 4], digits[byte & 0xf]}, 2);
            letters[i] = (char)(byte >= ' ' && byte < 0x7f ? byte : '.');
        }
        print("%08zx  %s |%s|\n", offset, hex, letters);
    }
    if (size > 0)
        print("%08zx\n", size);
}

void payload_print(const char *bytes, size_t size, bool as_hex)
{
    if (as_hex) {
        print_dump((const unsigned char *)bytes, size);
    } else if (printing_to_terminal() && !text_is_plain(bytes, size)) {
        fail("the object is binary (%s) and standard output is a terminal; add --hex, or redirect "
             "it",
             SIZE_TEXT(size));
    } else {
        print_bytes(bytes, size);
        if (printing_to_terminal() && size > 0 && bytes[size - 1] != '\n')
            print("\n");
    }
}
