#include "client/handlectl/commands/top.h"

#include <curses.h>
#include <unistd.h>

#define HEADER_ROW 3
#define FIRST_ROW 4
#define NAME_LEAST_COLUMNS 10U
#define NAME_MOST_COLUMNS 32U

/* Short, so that keys are answered while the daemon is away. */
#define ANSWER_TIMEOUT_MS 500U

struct screen {
    struct top *top;
    size_t scroll;
    char *trouble; /* why the sample is old; NULL: it is not */
};

static attr_t attribute_of(enum tone tone)
{
    return tone > TONE_HEADING && printing_in_colour() && has_colors() ? (attr_t)COLOR_PAIR(tone)
                                                                       : A_NORMAL;
}

static void set_up_colours(void)
{
    if (!printing_in_colour() || !has_colors())
        return;
    start_color();
    use_default_colors();
    init_pair(TONE_WARNING, COLOR_YELLOW, -1);
    init_pair(TONE_BAD, COLOR_RED, -1);
}

/* Text that does not fit into `width` is cut, and ends in a tilde. */
static void draw_text(int row, size_t x, size_t width, const char *text, attr_t attribute)
{
    width = smaller(width, saturating_sub((size_t)COLS, x));
    if (width == 0 || move(row, (int)x) == ERR)
        return;

    bool is_cut = text_width(text) > width;
    attrset((int)attribute);
    addnstr(text, (int)text_fit(text, width - is_cut));
    if (is_cut)
        addch('~');
}

static void draw_line(int row, const char *text, attr_t attribute)
{
    draw_text(row, 0, (size_t)COLS, text, attribute);
}

static size_t total_width(const struct table *table)
{
    size_t width = 0;

    for (size_t i = 0; i < table->column_count; i++)
        width += table->columns[i].width > 0 ? table->columns[i].width + COLUMN_GAP : 0;
    return saturating_sub(width, COLUMN_GAP);
}

/* Hides columns from the right, but never the sorted one, and gives the name what is left. */
static void fit_columns(struct table *table, size_t sorted)
{
    size_t *name = &table->columns[TOP_NAME_COLUMN].width;
    size_t wanted = *name;

    *name = smaller(wanted, smaller(NAME_MOST_COLUMNS, NAME_LEAST_COLUMNS + (size_t)COLS / 10));
    for (size_t i = table->column_count; i-- > TOP_NAME_COLUMN + 1;)
        if (i != sorted && total_width(table) > (size_t)COLS)
            table->columns[i].width = 0;
    *name = smaller(wanted, saturating_sub((size_t)COLS, total_width(table) - *name));
    *name += *name == 0;
}

/* `cells` NULL: the titles. */
static void draw_row(const struct table *table, int row, const struct cell *cells, size_t sorted)
{
    size_t x = 0;

    for (size_t i = 0; i < table->column_count; i++) {
        const struct column *column = &table->columns[i];
        const char *text = cells ? cells[i].text : column->title;
        attr_t attribute = cells ? attribute_of(cells[i].tone) : i == sorted ? A_REVERSE : A_BOLD;
        size_t indent = column->is_numeric ? saturating_sub(column->width, text_width(text)) : 0;

        draw_text(row, x + indent, column->width - indent, text, attribute);
        x += column->width > 0 ? column->width + COLUMN_GAP : 0;
    }
}

static size_t page_rows(void)
{
    return saturating_sub((size_t)LINES, FIRST_ROW + 1);
}

static void draw_table(struct screen *screen)
{
    const struct top *top = screen->top;
    struct top_order order = top->orders[top->page];
    const char *subject = top_subject(top->page);
    struct table table;

    top_tabulate(top, top->page, &table);
    size_t shown = smaller(table.rows.count, page_rows());
    screen->scroll = smaller(screen->scroll, table.rows.count - shown);
    if (table.rows.count > 0) {
        fit_columns(&table, order.column);
        draw_row(&table, HEADER_ROW, NULL, order.column);
    }
    for (size_t i = 0; i < shown; i++)
        draw_row(&table, FIRST_ROW + (int)i, table.rows.items[screen->scroll + i].cells,
                 order.column);

    AUTO_FREE char *caption = table.rows.count == 0
                                  ? format_text("no %s", subject)
                                  : format_text("%s %zu-%zu of %zu, by %s, %s", subject,
                                                screen->scroll + 1, screen->scroll + shown,
                                                table.rows.count, table.columns[order.column].title,
                                                order.descending ? "descending" : "ascending");
    draw_line(HEADER_ROW - 1, screen->trouble ? screen->trouble : caption,
              screen->trouble ? attribute_of(TONE_BAD) | A_BOLD : A_NORMAL);
    table_free(&table);
}

static void draw(struct screen *screen)
{
    AUTO_FREE char *title = top_title(screen->top);
    AUTO_FREE char *totals = top_totals(screen->top);

    erase();
    draw_line(0, title, A_BOLD);
    draw_line(1, totals, A_NORMAL);
    draw_table(screen);
    if (LINES > FIRST_ROW)
        draw_line(LINES - 1,
                  "q quit  Tab arenas/clients/queues  < > sort  r reverse  Up/Down scroll", A_DIM);
    refresh();
}

/* The library reconnects to a restarted daemon by itself, but not to a new instance. */
static void resample(struct screen *screen)
{
    hd_set_timeout(connection(), ANSWER_TIMEOUT_MS);
    int r = top_sample(screen->top);
    if (r == -EIDRM && (r = reconnect()) == 0)
        r = top_sample(screen->top);

    AUTO_FREE char *trouble = format_text("waiting for the daemon: %s", hd_last_error());
    free(screen->trouble);
    screen->trouble = r < 0 ? text_escape(trouble, ESCAPE_MESSAGE) : NULL;
}

static void scroll_for(struct screen *screen, int key)
{
    if (key == KEY_UP || key == 'k' || key == KEY_PPAGE)
        screen->scroll = saturating_sub(screen->scroll, key == KEY_PPAGE ? page_rows() : 1);
    else if (key == KEY_DOWN || key == 'j' || key == KEY_NPAGE)
        screen->scroll += key == KEY_NPAGE ? page_rows() : 1;
    else if (key == KEY_HOME || key == KEY_END)
        screen->scroll = key == KEY_HOME ? 0 : SIZE_MAX;
}

static void obey(struct screen *screen, int key)
{
    struct top *top = screen->top;
    struct top_order *order = &top->orders[top->page];

    switch (key) {
    case '\t':
        top_turn_page(top);
        screen->scroll = 0;
        break;
    case '<':
    case KEY_LEFT:
        top_sort_by(top, order->column - 1);
        break;
    case '>':
    case KEY_RIGHT:
        top_sort_by(top, order->column + 1);
        break;
    case 'r':
        order->descending = !order->descending;
        break;
    default:
        scroll_for(screen, key);
    }
}

void top_run_screen(struct top *top)
{
    struct screen screen = {.top = top};
    SCREEN *terminal = newterm(NULL, stdout, stdin);

    if (!terminal)
        fail("cannot draw on this terminal; set TERM, or use `handlectl top --count 1`");
    cbreak();
    noecho();
    keypad(stdscr, true);
    curs_set(0);
    set_up_colours();

    /* A terminal that has hung up is none any more, and would never make getch() wait. */
    uint64_t due_ms = now_ms() + (uint64_t)top->interval_ms;
    for (int key = ERR; key != 'q' && key != 'Q' && isatty(STDIN_FILENO);) {
        if (key == ERR && now_ms() >= due_ms) {
            resample(&screen);
            due_ms = now_ms() + (uint64_t)top->interval_ms;
        }
        draw(&screen);
        timeout((int)saturating_sub(due_ms, now_ms()));
        key = getch();
        obey(&screen, key);
    }
    endwin();
    delscreen(terminal);
    free(screen.trouble);
}
