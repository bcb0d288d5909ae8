/* The frame of the benchmarks. Contenders take turns, round after round, so that a noisy machine
 * slows them alike, and a row's ratio is the median of the rounds' ratios. */
#pragma once

#include "shm/support/basics.h"

#include <handled/admin.h>

#define ROUNDS_MAX 31U

/* One figure for each round. CPU time is that of all processes that take part. */
struct series {
    const char *name;
    size_t count;
    double values[ROUNDS_MAX];
    double cpu[ROUNDS_MAX]; /* 0: not measured */
};

struct contender {
    struct series series;
    uint64_t (*run)(void *context); /* returns how many operations it made */
    void *context;
};

#define CONTENDER(label, function, argument) \
    ((struct contender){{.name = (label)}, (function), (argument)})

/* After one round to warm up, adds nanoseconds for each operation to every series. */
void race(struct contender *contenders, size_t count, size_t rounds);

void series_add(struct series *series, double value, double cpu);
double percentile(double *values, size_t count, double share);

/* From now on its CPU time counts. */
void count_process(pid_t pid);
uint64_t cpu_ns(void);
uint64_t others_cpu_ns(void);

enum unit {
    UNIT_NS,
    UNIT_BYTES,
};

/* The most that our figure divided by the other's may be. */
#define NO_TARGET 0.0

void report(const char *work, enum unit unit, const struct series *ours, const struct series *other,
            double target);

/* For what is measured once. */
void report_once(const char *work, enum unit unit, double ours, const char *other_name,
                 double other, double target);

/* The groups of rows. */
void bench_reading(void);
void bench_cxx(void);
void bench_allocating(void);
void bench_waiting(void);
void bench_queues(void);
void bench_handing(void);
void bench_crowds(void);
void bench_arenas(void);
void bench_scale(void);
void bench_memory(void);
void bench_long_jobs(void);
void bench_json(void);
void bench_values(void);
void bench_live(void);
void bench_small_documents(void);
void bench_costs(void);
void bench_saving(void);
void bench_saving_small(void);

_Noreturn void give_up(const char *what, const char *why);

#define MUST(call) ((call) < 0 ? give_up(#call, hd_last_error()) : (void)0)
#define INSIST(condition) ((condition) ? (void)0 : give_up(#condition, "it is false"))

/* Keeps the compiler from dropping the work that made the value. */
static inline void consume(uint64_t value)
{
    __asm__ volatile("" : : "r"(value) : "memory");
}

/* Where a loop of a few cycles falls in a cache line can change its time by a third. So this adds
 * up four copies of an inline loop, each at another offset. */
#define PLACES 4U
#define AT_PLACE(offset, loop)                                                      \
    ({                                                                              \
        __asm__ volatile(".p2align 6\n.rept " #offset "\nnop\n.endr" ::: "memory"); \
        uint64_t sum_ = (loop);                                                     \
        consume(sum_);                                                              \
        sum_;                                                                       \
    })
#define AT_FOUR_PLACES(loop) \
    (AT_PLACE(0, loop) + AT_PLACE(16, loop) + AT_PLACE(32, loop) + AT_PLACE(48, loop))

static inline uint64_t random_next(uint64_t *state)
{
    *state = *state * 6364136223846793005U + 1442695040888963407U;
    return *state >> 33;
}

/* 0 to count - 1, shuffled. The caller's to free. */
uint32_t *random_order(size_t count);
void *must_allocate(size_t bytes);
