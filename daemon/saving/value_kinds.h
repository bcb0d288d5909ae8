/* The file's kinds of value, and the types of cell that they stand for. */
#pragma once

#include "proto/saved/format.h"
#include "shm/cell.h"

_Static_assert(SAVED_PLACEHOLDER + CELL_INVALID == SAVED_PLACEHOLDER &&
                   SAVED_PLACEHOLDER + CELL_NULL == SAVED_NULL &&
                   SAVED_PLACEHOLDER + CELL_BOOL == SAVED_BOOL &&
                   SAVED_PLACEHOLDER + CELL_INT == SAVED_INT &&
                   SAVED_PLACEHOLDER + CELL_DOUBLE == SAVED_DOUBLE &&
                   SAVED_PLACEHOLDER + CELL_HANDLE == SAVED_HANDLE &&
                   SAVED_PLACEHOLDER + CELL_STRING == SAVED_STRING &&
                   SAVED_PLACEHOLDER + CELL_BYTES == SAVED_BYTES &&
                   SAVED_PLACEHOLDER + CELL_ARRAY == SAVED_ARRAY &&
                   SAVED_PLACEHOLDER + CELL_OBJECT == SAVED_OBJECT &&
                   SAVED_PLACEHOLDER + CELL_TYPES == SAVED_BIG_INT && SAVED_IMMORTALS == IMMORTALS,
               "if the layout changes, these two must translate: the format cannot follow it");

static inline enum saved_kind kind_of_cell(enum cell_type type)
{
    return (enum saved_kind)(SAVED_PLACEHOLDER + type);
}

static inline enum cell_type cell_of_kind(enum saved_kind kind)
{
    return kind == SAVED_BIG_INT ? CELL_DOUBLE : (enum cell_type)(kind - SAVED_PLACEHOLDER);
}
