#pragma once

#include "proto/frame.h"

/* The daemon checks the rest; this keeps a frame within its limit. */
int name_to_wire(const char *name, ProtobufCBinaryData *out);
