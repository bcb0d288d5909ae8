#pragma once

#include <check.h>

TCase *patch_tests(void);
