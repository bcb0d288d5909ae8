/* The rows that matter to someone who is choosing a tool, as an SVG: bars on a logarithmic scale,
 * to the left where handled is faster. */
#include "tests/bench/report.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

#define WIDTH 900
#define LABELS_END 450
#define CENTRE 700
#define DECADE 150.0
#define TOP 50
#define ROW_HEIGHT 20

static const struct {
    const char *work, *other_name;
} charted[] = {
    {"64 bytes one way, polling: median", "iceoryx"},
    {"a stream of 64-byte messages", "iceoryx"},
    {"a stream of 64-byte messages", "Boost's message_queue"},
    {"a stream of 64-byte messages", "ZeroMQ over ipc"},
    {"64 bytes to a receiver that sleeps on another core: median", "a socket"},
    {"4 KiB through a queue, filled and read, on two cores", "iceoryx"},
    {"1 MiB through a queue, filled and read, on two cores", "iceoryx"},
    {"64 MiB through a queue, filled and read, on two cores", "iceoryx"},
    {"a random key among a million, under its own guard", "LMDB read"},
    {"increment among a million keys", "Redis INCRBY"},
    {"increment among a million keys", "LMDB write"},
    {"data.json: load", "RapidJSON"},
    {"data.json: full walk", "RapidJSON"},
    {"deref and load, 1,000 hot objects", "raw pointer"},
    {"allocate, write, free: 64 bytes", "Boost.Interprocess"},
    {"allocate, write, free: 64 bytes, from 8 processes", "Boost.Interprocess"},
    {"allocate, write, free: 64 bytes", "glibc malloc"},
};

/* NULL if its group was not run. */
static const struct row *charted_row(size_t which)
{
    for (const struct row *row = results->rows; row < results->rows + results->count; row++)
        if (strcmp(row->work, charted[which].work) == 0 &&
            strcmp(row->other_name, charted[which].other_name) == 0)
            return row;
    return NULL;
}

static double x_of(double ratio)
{
    return CENTRE + DECADE * fmax(-1.6, fmin(log10(ratio), 1.2));
}

static void draw_scale(FILE *file, int height)
{
    for (int power = -1; power <= 1; power++) {
        double ratio = pow(10, power);
        fprintf(file,
                "<path d='M%.0f %dV%d' stroke='%s'/><text x='%.0f' y='%d' "
                "text-anchor='middle'>%g</text>\n",
                x_of(ratio), TOP - 6, height - 8, power == 0 ? "#555" : "#ddd", x_of(ratio),
                TOP - 10, ratio);
    }
    fprintf(
        file,
        "<text x='%d' y='18' text-anchor='end' font-weight='bold'>handled's time divided by the "
        "other's; left of 1 is faster</text>\n",
        WIDTH - 10);
}

static void draw_row(FILE *file, const struct row *row, int y)
{
    double x = x_of(row->ratio);

    fprintf(file,
            "<text x='%d' y='%d' text-anchor='end'>%s <tspan fill='#777'>/ %s</tspan></text>"
            "<rect x='%.1f' y='%d' width='%.1f' height='11' fill='%s'/>",
            LABELS_END, y + 10, row->work, row->other_name, fmin(x, CENTRE), y, fabs(x - CENTRE),
            row->ratio <= 1 ? "#2b7bba" : "#e08a2e");
    fprintf(file, "<text x='%d' y='%d' text-anchor='%s'>%.*f</text>\n",
            row->ratio <= 1 ? CENTRE + 5 : CENTRE - 5, y + 10, row->ratio <= 1 ? "start" : "end",
            row->ratio < 0.1 ? 3 : 2, row->ratio);
}

void chart_draw(const char *path)
{
    FILE *file = fopen(path, "we");
    int height = TOP + 10;

    INSIST(file);
    for (size_t i = 0; i < COUNT_OF(charted); i++)
        height += charted_row(i) ? ROW_HEIGHT : 0;
    fprintf(file,
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 %d %d' font-family='sans-serif' "
            "font-size='12'>\n<rect width='100%%' height='100%%' fill='#fff'/>\n",
            WIDTH, height);
    draw_scale(file, height);
    int y = TOP;
    for (size_t i = 0; i < COUNT_OF(charted); i++) {
        if (charted_row(i)) {
            draw_row(file, charted_row(i), y);
            y += ROW_HEIGHT;
        }
    }
    fputs("</svg>\n", file);
    INSIST(fclose(file) == 0);
}
