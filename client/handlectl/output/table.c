#include "client/handlectl/output/table.h"

void table_open(struct table *table, const char *key)
{
    *table = (struct table){0};
    if (json_wanted)
        json_open_array(key);
}

static void take_columns(struct table *table, const struct record *record)
{
    for (const struct field *field = record->fields; field->kind != FIELD_END; field++)
        if (field->title)
            table->columns[table->column_count++] =
                (struct column){field->title, field_is_numeric(field->kind), strlen(field->title)};
}

void table_add(struct table *table, struct record record)
{
    if (json_wanted) {
        record_print(record);
        return;
    }
    if (table->column_count == 0)
        take_columns(table, &record);

    struct cell *cells = allocated(calloc(table->column_count + 1, sizeof(*cells)));
    size_t column = 0;
    for (const struct field *field = record.fields; field->kind != FIELD_END; field++) {
        if (!field->title)
            continue;
        char *text = field_format(field);
        cells[column] = (struct cell){text ? text : copy_text("-"), field->number, field->tone};
        size_t *width = &table->columns[column].width;
        *width = max_u64(*width, text_width(cells[column++].text));
    }
    struct row row = {cells, table->rows.count};
    APPEND(&table->rows, row);
}

struct order {
    size_t column;
    bool is_numeric, descending;
};

static int compare_rows(const void *left, const void *right, void *context)
{
    const struct order *order = context;
    const struct row *a = left, *b = right;
    const struct cell *x = &a->cells[order->column], *y = &b->cells[order->column];

    int sign = order->is_numeric ? compare(x->number, y->number) : strverscmp(x->text, y->text);
    if (sign == 0)
        return compare(a->position, b->position);
    return (sign < 0) == order->descending ? 1 : -1;
}

void table_sort(struct table *table, size_t column, bool descending)
{
    if (column < table->column_count)
        qsort_r(table->rows.items, table->rows.count, sizeof(struct row), compare_rows,
                &(struct order){column, table->columns[column].is_numeric, descending});
}

static void print_cell(const struct table *table, size_t index, const char *text, enum tone tone)
{
    const struct column *column = &table->columns[index];
    int padding = (int)(column->width - text_width(text));

    print("%*s", column->is_numeric ? padding : 0, "");
    print_toned(tone, text);
    if (index + 1 == table->column_count)
        print("\n");
    else
        print("%*s", (int)COLUMN_GAP + (column->is_numeric ? 0 : padding), "");
}

void table_close(struct table *table, const char *if_empty)
{
    if (json_wanted)
        json_close();
    else if (table->rows.count == 0 && if_empty)
        print("%s\n", if_empty);

    for (size_t i = 0; i < table->column_count; i++)
        print_cell(table, i, table->columns[i].title, TONE_HEADING);
    for (size_t row = 0; row < table->rows.count; row++) {
        const struct cell *cells = table->rows.items[row].cells;
        for (size_t i = 0; i < table->column_count; i++)
            print_cell(table, i, cells[i].text, cells[i].tone);
    }
    table_free(table);
}

void table_free(struct table *table)
{
    for (size_t row = 0; row < table->rows.count; row++) {
        for (size_t i = 0; i < table->column_count; i++)
            free(table->rows.items[row].cells[i].text);
        free(table->rows.items[row].cells);
    }
    free(table->rows.items);
    *table = (struct table){0};
}
