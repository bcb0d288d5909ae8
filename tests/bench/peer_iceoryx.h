/* iceoryx, through its C binding, with a RouDi of our own. See also `iceoryx_transport`. */
#pragma once

#include "tests/bench/bench.h"

/* Gives up if another RouDi runs on this machine, since their names are fixed. */
void iceoryx_start(void);
void iceoryx_stop(void);
