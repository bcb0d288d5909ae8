#include "client/lib/base/options.h"

#include "client/lib/base/error.h"

int options_copy(void *ours, size_t our_size, size_t first_size, const void *theirs)
{
    size_t size = first_size;

    if (!theirs)
        return 0;
    if (*(const size_t *)theirs != 0)
        size = *(const size_t *)theirs;
    if (size < first_size || size > 4096)
        return FAIL(EINVAL, "struct_size is %zu; set it to 0, or to sizeof the options", size);
    for (size_t i = our_size; i < size; i++)
        if (((const char *)theirs)[i] != 0)
            return FAIL(EINVAL, "the options use a field that libhandled " HD_VERSION " lacks");
    memcpy(ours, theirs, min_u64(size, our_size));
    return 0;
}
