/* An arena for each task, beside a bare shared memory segment for each. Both sides keep one at a
 * time, and write to the same number of places in it. */
#include "tests/bench/processes.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>

#define ROUNDS 9U
#define LIVES 1000U
#define OBJECTS 8U
#define OBJECT_BYTES 64U
#define SEGMENT_BYTES 4096U

static hd_client *client;

/* `context` is a further connection that reads from each arena, or NULL. */
static uint64_t live_through_arenas(void *context)
{
    hd_client *reader = context;
    hd_handle handle = HD_NULL;

    for (size_t life = 0; life < LIVES; life++) {
        hd_arena arena = arena_create(client, 0);
        for (size_t i = 0; i < OBJECTS; i++) {
            MUST(hd_alloc(client, arena, OBJECT_BYTES, &handle));
            *(uint64_t *)hd_deref(client, handle) = 1;
        }
        INSIST(!reader || *(const uint64_t *)hd_deref(reader, handle) == 1);
        MUST(hd_arena_destroy(client, arena));
    }
    return LIVES;
}

static char *map_segment(const char *name, bool is_new)
{
    CLEANUP(close_fd) int fd = shm_open(name, is_new ? O_RDWR | O_CREAT | O_EXCL : O_RDONLY, 0600);

    INSIST(fd >= 0 && (!is_new || ftruncate(fd, SEGMENT_BYTES) == 0));
    char *base =
        mmap(NULL, SEGMENT_BYTES, is_new ? PROT_READ | PROT_WRITE : PROT_READ, MAP_SHARED, fd, 0);
    INSIST(base != MAP_FAILED);
    return base;
}

/* With a `context`, each segment is opened a second time, and read there. */
static uint64_t live_through_segments(void *context)
{
    char name[64];

    snprintf(name, sizeof(name), "/handled.%s-segment", run_name());
    for (size_t life = 0; life < LIVES; life++) {
        char *base = map_segment(name, true);
        for (size_t i = 0; i < OBJECTS; i++)
            base[i * OBJECT_BYTES] = 1;
        if (context) {
            char *second = map_segment(name, false);
            INSIST(*second == 1 && munmap(second, SEGMENT_BYTES) == 0);
        }
        INSIST(munmap(base, SEGMENT_BYTES) == 0 && shm_unlink(name) == 0);
    }
    return LIVES;
}

static void race_lives(const char *work, const char *other, hd_client *reader, size_t rounds,
                       double target)
{
    struct contender all[] = {CONTENDER("", live_through_arenas, reader),
                              CONTENDER(other, live_through_segments, reader)};

    race(all, COUNT_OF(all), rounds);
    report(work, UNIT_NS, &all[0].series, &all[1].series, target);
}

/* The files of an arena that a second connection has had are not recycled. */
void bench_arenas(void)
{
    struct daemon daemon = daemon_start(0, "auto");
    hd_client *reader;

    client = daemon_connect(&daemon);
    race_lives("an arena's life with 8 objects", "`shm_open`, map, touch, unmap and unlink", NULL,
               ROUNDS, 6);
    MUST(hd_connect_with(
        &(struct hd_connect_options){.socket_path = daemon.socket, .flags = HD_CONNECT_READ_ONLY},
        &reader));
    race_lives("the same, and a second connection reads it", "the same, opened twice", reader, 3,
               NO_TARGET);
}
