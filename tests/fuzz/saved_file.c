/* Whatever a file holds, the reader accepts or refuses it, and so does the restore. An instance
 * that it makes passes the audit, and can be saved and restored again.
 *
 * The input is tried as a whole file, and then as the content of one with the right checksums. */
#include "daemon/instance/audit.h"
#include "daemon/instance/instance.h"
#include "daemon/saving/restore.h"
#include "daemon/saving/write.h"
#include "daemon/store/persist.h"
#include "proto/saved/reader.h"
#include "tests/sim/memory.h"

#include <errno.h>
#include <stdio.h>
#include <sys/mman.h>

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size);

static struct core core;
static int file;

void simulation_crash_point(void)
{
}

static void give_up(void *context, const char *problem)
{
    (void)context;
    fprintf(stderr, "%s\n", problem);
    abort();
}

static void empty_file(void)
{
    file = file ? file : memfd_create("saved", MFD_CLOEXEC);
    must(ftruncate(file, 0) == 0 && lseek(file, 0, SEEK_SET) == 0);
}

static struct part_reader *rewound(void)
{
    static struct part_reader parts;

    memset(&parts, 0, offsetof(struct part_reader, buffer));
    parts.fd = file;
    lseek(file, 0, SEEK_SET);
    return &parts;
}

static int restore(void)
{
    static const struct core_config config = {.max_bytes = 16 * MIB};

    core_close(&core);
    memset(&core, 0, sizeof(core));
    memory_reset();
    int r = core_restore(&core, &memory.backing, &config, rewound());
    if (r == 0)
        core_audit(&core, give_up, NULL);
    return r;
}

static void try_file(void)
{
    struct moment *moment;

    if (saved_read(rewound(), &(struct saved_visitor){0}, NULL) < 0 || restore() < 0)
        return;
    empty_file();
    must(moment_take(&core, &moment) == 0 && moment_write(moment, file, &(uint64_t){0}) == 0);
    moment_free(moment);

    int r = restore();
    if (r < 0 && r != -ENOSPC)
        give_up(NULL, "what was restored and saved cannot be restored again");
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size)
{
    static struct part_writer parts;

    empty_file();
    must(write(file, input, size) == (ssize_t)size);
    try_file();

    empty_file();
    parts_begin(&parts, file);
    put_bytes(&parts, input, size);
    must(parts_finish(&parts) == 0);
    try_file();
    return 0;
}
