#include "tests/bench/report.h"

#include <math.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

struct results *results;

void report_open(void)
{
    results =
        mmap(NULL, sizeof(*results), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    INSIST(results != MAP_FAILED);
    setvbuf(stdout, NULL, _IOLBF, 0);
    puts(
        "| work | handled (CPU) | compared with | its figure (CPU) | ratio (quartiles) | target |\n"
        "|---|--:|---|--:|--:|---|");
}

static void print_number(double value)
{
    double size = fabs(value);
    printf("%.*f", size >= 100 || size == 0 ? 0 : size >= 10 ? 1 : size >= 0.1 ? 2 : 3, value);
}

static void print_amount(double value, enum unit unit)
{
    static const char *const names[][4] = {{"ns", "µs", "ms", "s"}, {"B", "KiB", "MiB", "GiB"}};
    double step = unit == UNIT_NS ? 1000 : 1024;
    size_t scale = 0;

    for (; fabs(value) >= step && scale < 3; scale++)
        value /= step;
    print_number(value);
    printf(" %s", names[unit][scale]);
}

static void print_series(struct series series, enum unit unit)
{
    double cpu = percentile(series.cpu, series.count, 0.5);

    print_amount(percentile(series.values, series.count, 0.5), unit);
    if (cpu > 0) {
        printf(" (");
        print_amount(cpu, UNIT_NS);
        printf(")");
    }
}

void report(const char *work, enum unit unit, const struct series *ours, const struct series *other,
            double target)
{
    double ratios[ROUNDS_MAX];
    size_t count = ours->count;

    INSIST(count > 0 && other->count == count && results->count < COUNT_OF(results->rows));
    for (size_t i = 0; i < count; i++)
        ratios[i] = ours->values[i] / other->values[i];
    struct row *row = &results->rows[results->count++];
    *row = (struct row){.ratio = percentile(ratios, count, 0.5), .target = target};
    snprintf(row->work, sizeof(row->work), "%s", work);
    snprintf(row->other_name, sizeof(row->other_name), "%s", other->name);

    printf("| %s | ", work);
    print_series(*ours, unit);
    printf(" | %s | ", other->name);
    print_series(*other, unit);
    printf(" | **");
    print_number(row->ratio);
    printf("**");
    if (count > 1) {
        printf(" (");
        print_number(percentile(ratios, count, 0.25));
        printf("–");
        print_number(percentile(ratios, count, 0.75));
        printf(")");
    }
    if (target > 0)
        printf(" | ≤ %g %s |\n", target, row_is_missed(row) ? "**missed**" : "met");
    else
        puts(" | |");
}

void report_once(const char *work, enum unit unit, double ours, const char *other_name,
                 double other, double target)
{
    report(work, unit, &(struct series){"", 1, {ours}, {0}},
           &(struct series){other_name, 1, {other}, {0}}, target);
}
