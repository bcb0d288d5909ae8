#include "tests/sim/memory.h"

#include "daemon/store/persist.h"
#include "shm/queue/layout.h"
#include "tests/sim/chance.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>

#define SPARSE (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)
#define READ_WRITE (PROT_READ | PROT_WRITE)

uint64_t chance_state;

static bool fails(void)
{
    bool failed = one_in(memory.failure_odds);
    memory.failures += failed;
    return failed;
}

static struct memory_file *file_of(const struct file *file)
{
    must(file->is_open);
    return &memory.files[file->handle];
}

static uint64_t bitmap_bytes(const struct memory_file *file)
{
    return file->mapped_bytes / PAGE_BYTES / 8 + 8;
}

/* A client backs its holds file for itself. */
static int hole_protection(const struct memory_file *file)
{
    return memory.holes_fault && file->kind != FILE_HOLDS ? PROT_NONE : READ_WRITE;
}

static void drop_if_unused(struct memory_file *file)
{
    if (!file->base || file->has_name || file->opens > 0)
        return;
    munmap(file->base, file->mapped_bytes);
    munmap(file->reserved, bitmap_bytes(file));
    *file = (struct memory_file){0};
}

struct memory_file *memory_find(enum file_kind kind, uint32_t number)
{
    for (struct memory_file *file = memory.files; file < memory.files + MEMORY_MAX_FILES; file++)
        if (file->has_name && file->kind == kind && file->number == number)
            return file;
    return NULL;
}

static void remove_file(struct backing *self, struct file *file)
{
    struct memory_file *found = memory_find(file->kind, file->number);

    (void)self;
    simulation_crash_point();
    if (found) {
        found->has_name = false;
        drop_if_unused(found);
    }
}

static int attach(struct file *file, struct memory_file *found)
{
    found->opens++;
    file->handle = (int)(found - memory.files);
    file->bytes = found->bytes;
    file->is_open = true;
    return 0;
}

static int create_file(struct backing *self, struct file *file)
{
    struct memory_file *made = memory.files;
    uint64_t max_bytes = file->kind == FILE_STATE   ? STATE_FILE_MAX_BYTES
                         : file->kind == FILE_HOLDS ? ledger_offset(SESSION_MAX_ENDS)
                                                    : max_u64(file->bytes, 1);

    remove_file(self, file);
    while (made < memory.files + MEMORY_MAX_FILES && made->base)
        made++;
    if (made == memory.files + MEMORY_MAX_FILES || fails())
        return -EMFILE;
    if (fails() || file->number - 1 < memory.taken_numbers)
        return -EEXIST;

    simulation_crash_point();
    *made =
        (struct memory_file){file->kind, file->number, .bytes = file->bytes,
                             .mapped_bytes = whole_system_pages(self, max_bytes), .has_name = true};
    made->base = mmap(NULL, made->mapped_bytes, hole_protection(made), SPARSE, -1, 0);
    made->reserved = mmap(NULL, bitmap_bytes(made), READ_WRITE, SPARSE, -1, 0);
    must(made->base != MAP_FAILED && made->reserved != MAP_FAILED);
    madvise(made->base, made->mapped_bytes, MADV_NOHUGEPAGE);
    return attach(file, made);
}

static int open_file(struct backing *self, struct file *file)
{
    struct memory_file *found = memory_find(file->kind, file->number);

    (void)self;
    return fails() ? -EMFILE : found ? attach(file, found) : -ENOENT;
}

static int map_file(struct backing *self, struct file *file, uint64_t bytes)
{
    (void)self;
    if (fails())
        return -ENOMEM;
    file->base = file_of(file)->base;
    file->mapped_bytes = bytes;
    return 0;
}

static void close_file(struct backing *self, struct file *file)
{
    (void)self;
    if (!file->is_open)
        return;
    file_of(file)->opens--;
    drop_if_unused(file_of(file));
    file->base = NULL;
    file->is_open = false;
}

/* Ledgers are their client's memory, so the daemon does not count the page that it backs. */
static bool is_of_ledgers(const struct memory_file *file, uint64_t offset)
{
    return file->kind == FILE_HOLDS && offset >= ledger_offset(0);
}

static void set_reserved(struct memory_file *file, uint64_t offset, uint64_t bytes, bool reserved)
{
    uint32_t page = (uint32_t)(offset / PAGE_BYTES);
    uint32_t end = (uint32_t)(min_u64(offset + bytes, file->mapped_bytes) / PAGE_BYTES);

    must((offset | bytes) % PAGE_BYTES == 0);
    while ((page = bits_find(file->reserved, page, end, !reserved)) < end) {
        uint32_t stop = bits_find(file->reserved, page, end, reserved);
        bits_assign(file->reserved, page, stop, reserved);
        if (!is_of_ledgers(file, offset))
            file->reserved_pages += reserved ? stop - page : page - stop;
        if (hole_protection(file) == PROT_NONE)
            must(mprotect(file->base + (uint64_t)page * PAGE_BYTES,
                          (uint64_t)(stop - page) * PAGE_BYTES,
                          reserved ? READ_WRITE : PROT_NONE) == 0);
        page = stop;
    }
}

static uint64_t start_of_system_page(uint64_t offset)
{
    return offset - offset % memory.backing.system_page_bytes;
}

static int reserve(struct backing *self, struct file *file, uint64_t offset, uint64_t bytes)
{
    uint64_t from = start_of_system_page(offset);

    simulation_crash_point();
    must(span_fits(offset, bytes, file_of(file)->mapped_bytes));
    if (fails())
        return -ENOSPC;
    set_reserved(file_of(file), from, whole_system_pages(self, offset + bytes) - from, true);
    file->bytes = file_of(file)->bytes = max_u64(file_of(file)->bytes, offset + bytes);
    return 0;
}

/* Within one system page. */
static void zero_part(struct memory_file *file, uint64_t from, uint64_t to)
{
    if (from < to && bit_test(file->reserved, (uint32_t)(from / PAGE_BYTES)))
        memset(file->base + from, 0, to - from);
}

/* As a kernel does it: a system page that is only partly in the range stays. */
static void punch(struct memory_file *file, uint64_t offset, uint64_t end)
{
    uint64_t from = min_u64(whole_system_pages(&memory.backing, offset), end);
    uint64_t to = max_u64(start_of_system_page(end), from);

    zero_part(file, offset, from);
    zero_part(file, to, end);
    if (from < to) {
        madvise(file->base + from, to - from, MADV_DONTNEED);
        set_reserved(file, from, to - from, false);
    }
}

static void discard(struct backing *self, struct file *file, uint64_t offset, uint64_t bytes)
{
    (void)self;
    simulation_crash_point();
    must(span_fits(offset, bytes, file_of(file)->mapped_bytes));
    punch(file_of(file), offset, offset + bytes);
}

static int shorten(struct backing *self, struct file *file, uint64_t bytes)
{
    (void)self;
    simulation_crash_point();
    must(bytes <= file_of(file)->bytes);
    punch(file_of(file), bytes, file_of(file)->mapped_bytes);
    file->bytes = file_of(file)->bytes = bytes;
    return 0;
}

static uint64_t available_bytes(struct backing *self)
{
    (void)self;
    return fails() ? 0 : UINT64_MAX;
}

static int read_bytes(struct backing *self, struct file *file, uint64_t offset, void *out,
                      size_t bytes)
{
    const struct memory_file *from = file_of(file);

    (void)self;
    if (!span_fits(offset, bytes, from->bytes))
        return -EIO;
    if (file->kind == FILE_DATA && fails())
        return -EMFILE; /* the server does not keep every arena's descriptors */
    if (hole_protection(from) == PROT_NONE &&
        !bit_test(from->reserved, (uint32_t)(offset / PAGE_BYTES)))
        memset(out, 0, bytes);
    else
        memcpy(out, from->base + offset, bytes);
    return 0;
}

static int write_bytes(struct backing *self, struct file *file, uint64_t offset, const void *from,
                       size_t bytes)
{
    (void)self;
    simulation_crash_point();
    must(span_fits(offset, bytes, file_of(file)->mapped_bytes));
    memcpy(file_of(file)->base + offset, from, bytes);
    return 0;
}

static uint32_t read_each(struct backing *self, struct file *const *files, uint32_t count,
                          uint64_t offset, void *out, size_t bytes)
{
    must(count <= READ_EACH_MAX_FILES && span_fits(offset, bytes, PAGE_BYTES));
    for (uint32_t i = 0; i < count; i++)
        if (read_bytes(self, files[i], offset, (char *)out + i * bytes, bytes) < 0)
            memset((char *)out + i * bytes, 0, bytes);
    return count > 0;
}

static void fence_clients(struct backing *self)
{
    (void)self;
    if (memory.on_fence)
        memory.on_fence();
}

static void wake(struct backing *self, uint32_t *futex)
{
    (void)self;
    (void)futex;
}

static int wake_sleepers(struct backing *self, struct file *file, uint64_t offset)
{
    (void)self;
    must(span_fits(offset, sizeof(uint32_t), file_of(file)->mapped_bytes));
    return fails() ? -EMFILE : 0;
}

static int wake_pollers(struct backing *self, struct file *pipe)
{
    (void)self;
    must(pipe->is_open);
    return fails() ? -EMFILE : 0;
}

static uint64_t random_word(struct backing *self)
{
    (void)self;
    return any_word();
}

static struct file_name name_of(struct backing *self, const struct file *file)
{
    static const char *const kinds[FILE_KINDS] = {"state", "directory", "table",
                                                  "data",  "holds",     "pipe"};
    struct file_name name;

    (void)self;
    snprintf(name.text, sizeof(name.text), "%s %u", kinds[file->kind], file->number);
    return name;
}

struct memory memory = {
    .backing = {create_file, open_file, map_file, close_file, remove_file, shorten, reserve,
                discard, available_bytes, read_bytes, write_bytes, read_each, fence_clients, wake,
                wake_sleepers, wake_pollers, random_word, name_of, PAGE_BYTES},
};

void memory_close_all(void)
{
    for (uint32_t i = 0; i < MEMORY_MAX_FILES; i++) {
        memory.files[i].opens = 0;
        drop_if_unused(&memory.files[i]);
    }
}

void memory_reset(void)
{
    for (uint32_t i = 0; i < MEMORY_MAX_FILES; i++)
        memory.files[i].has_name = false;
    memory_close_all();
    memory.failure_odds = 0;
}

uint64_t memory_reserved_bytes(void)
{
    uint64_t pages = 0;
    for (uint32_t i = 0; i < MEMORY_MAX_FILES; i++)
        pages += memory.files[i].reserved_pages;
    return pages * PAGE_BYTES;
}

uint32_t memory_file_count(void)
{
    uint32_t count = 0;
    for (uint32_t i = 0; i < MEMORY_MAX_FILES; i++)
        count += memory.files[i].base != NULL;
    return count;
}

static int open_doorbell(struct host *self, struct session *session)
{
    (void)self;
    (void)session;
    return open("/dev/null", O_RDONLY | O_CLOEXEC);
}

static int share_file(struct host *self, struct session *session, struct file *file, bool writable)
{
    (void)file;
    (void)writable;
    return open_doorbell(self, session);
}

static bool is_connected(const struct session *session)
{
    return !session->ending;
}

static void describe(struct host *self, Wire__Status *status)
{
    (void)self;
    (void)status;
}

static struct host quiet_host = {share_file, open_doorbell, is_connected, describe,
                                 .metrics = {{0}}};

/* Not on the stack, so that a crash in the middle of a call does not lose its descriptors. */
static struct exchange exchange;

bool dispatch_quietly(struct core *core, struct session *session, const Wire__Request *request,
                      struct attempt *attempt, Wire__Reply *reply)
{
    static _Alignas(uint64_t) uint8_t bytes[DISPATCH_SCRATCH_BYTES];
    static struct scratch scratch = {bytes, sizeof(bytes), 0};

    descriptors_close(&exchange.descriptors);
    exchange = (struct exchange){core, &quiet_host, session, request, &scratch, .arena = NULL};
    bool is_done = dispatch(&exchange, attempt);
    *reply = exchange.reply;
    if (is_done)
        *attempt = (struct attempt){0};
    return is_done;
}
