#pragma once

#include "daemon/store/layer.h"

extern const struct layer queues_layer;
