/* bench [--chart FILE] [GROUP...]. docs/performance.md has the method. */
#include "tests/bench/processes.h"
#include "tests/bench/report.h"

#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>

static const struct {
    const char *name;
    void (*run)(void);
} groups[] = {
    {"reading", bench_reading},
    {"cxx", bench_cxx},
    {"allocating", bench_allocating},
    {"waiting", bench_waiting},
    {"queues", bench_queues},
    {"handing", bench_handing},
    {"crowds", bench_crowds},
    {"arenas", bench_arenas},
    {"scale", bench_scale},
    {"memory", bench_memory},
    {"long-jobs", bench_long_jobs},
    {"json", bench_json},
    {"values", bench_values},
    {"live", bench_live},
    {"small-documents", bench_small_documents},
    {"costs", bench_costs},
    {"saving", bench_saving},
    {"saving-small", bench_saving_small},
};

static bool is_chosen(const char *name, char **names)
{
    for (char **at = names; *at; at++)
        if (strcmp(*at, name) == 0)
            return true;
    return !*names;
}

/* In a process of its own, so that it starts clean and is cleaned up after, Ctrl-C included. */
static bool run_group(void (*run)(void))
{
    int status = 1;
    pid_t pid = fork();

    if (pid == 0) {
        signal(SIGINT, SIG_DFL);
        run();
        _exit(EXIT_SUCCESS);
    }
    waitpid(pid, &status, 0);
    processes_clean();
    return status == 0;
}

int main(int argc, char **argv)
{
    const char *chart = argc > 2 && strcmp(argv[1], "--chart") == 0 ? argv[2] : NULL;
    bool is_sound = true;
    size_t targets = 0;
    size_t missed = 0;

    signal(SIGINT, SIG_IGN);
    processes_begin();
    report_open();
    for (size_t i = 0; is_sound && i < COUNT_OF(groups); i++)
        if (is_chosen(groups[i].name, argv + (chart ? 3 : 1)))
            is_sound = run_group(groups[i].run);
    processes_end();

    if (is_sound && results->count == 0) {
        fputs("bench: no such group; the groups are", stderr);
        for (size_t i = 0; i < COUNT_OF(groups); i++)
            fprintf(stderr, " %s", groups[i].name);
        fputc('\n', stderr);
        return 2;
    }
    for (size_t i = 0; i < results->count; i++) {
        targets += results->rows[i].target > 0;
        missed += row_is_missed(&results->rows[i]);
    }
    printf("\n%zu of %zu targets met.\n", targets - missed, targets);
    if (chart && is_sound)
        chart_draw(chart);
    return is_sound ? EXIT_SUCCESS : EXIT_FAILURE;
}
