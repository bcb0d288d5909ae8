/* Clones and owners. */
#include "client/lib/allocating/stock.h"
#include "client/lib/link/call.h"

int hd_clone(hd_client *client, hd_handle handle, hd_handle *out)
{
    return call_for_slot(client, request_on(handle, REQUEST(CLONE, clone, EMPTY)), out);
}

int hd_adopt(hd_client *client, hd_handle handle)
{
    return call_simple(client, request_on(handle, REQUEST(ADOPT, adopt, EMPTY)), NULL);
}

int hd_disown(hd_client *client, hd_handle handle)
{
    return call_simple(client, request_on(handle, REQUEST(DISOWN, disown, EMPTY)), NULL);
}
