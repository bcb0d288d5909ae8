#include "tests/bench/documents.h"

#include <simdjson.h>

void *simdjson_parse(const char *text, size_t length)
{
    auto *parser = new simdjson::dom::parser;

    if (parser->parse(text, length).error() != simdjson::SUCCESS)
        abort();
    return parser;
}

void simdjson_free(void *document)
{
    delete static_cast<simdjson::dom::parser *>(document);
}
