/* Binding names, looking them up and waiting for them. */
#include "client/lib/base/futex.h"
#include "client/lib/link/call.h"

/* Nothing wakes a waiter if the instance is purged, so it asks the daemon again this often. */
#define WAIT_SLICE_NS (2 * NS_PER_SECOND)

/* Even a wait of 0 ms needs one answer. */
#define LOOKUP_MIN_NS (1 * NS_PER_SECOND)

static int bind_name(hd_client *client, const char *name, const hd_handle *expected,
                     hd_handle handle, hd_handle *previous)
{
    Wire__Bind *bind = MESSAGE(Bind, bind, .has_expected = expected != NULL,
                               .expected = expected ? *expected : HD_NULL);

    if (previous)
        *previous = HD_NULL;
    int r = name_to_wire(name, &bind->name);
    return r < 0 ? r : call_simple(client, request_on(handle, REQUEST(BIND, bind, bind)), previous);
}

int hd_name_replace(hd_client *client, const char *name, hd_handle expected, hd_handle handle,
                    hd_handle *previous)
{
    int r = bind_name(client, name, &expected, handle, previous);
    return r == -ENOENT ? 0 : r; /* from unbound to unbound */
}

int hd_name_bind(hd_client *client, const char *name, hd_handle handle)
{
    hd_handle previous = HD_NULL;

    int r = handle == HD_NULL ? fail_stale(handle)
                              : hd_name_replace(client, name, HD_NULL, handle, &previous);
    if (r == -EAGAIN)
        return FAIL(EEXIST, "the name %s exists already: it stands for " HANDLE_FORMAT,
                    QUOTED(text_of(name)), previous);
    return r;
}

int hd_name_set(hd_client *client, const char *name, hd_handle handle, hd_handle *previous)
{
    return handle == HD_NULL ? fail_stale(handle) : bind_name(client, name, NULL, handle, previous);
}

int hd_name_unbind(hd_client *client, const char *name, hd_handle *previous)
{
    return bind_name(client, name, NULL, HD_NULL, previous);
}

static int look_up(hd_client *client, const char *name, struct deadline deadline, hd_handle *out)
{
    Wire__Name message = WIRE__NAME__INIT;
    CALL(call);

    int r = name_to_wire(name, &message.name);
    if (r == 0)
        r = call_run_until(client, REQUEST(LOOKUP, lookup, &message), deadline, &call);
    *out = r == 0 && call->reply->n_handles > 0 ? call->reply->handles[0] : HD_NULL;
    return r;
}

int hd_name_lookup(hd_client *client, const char *name, hd_handle *out)
{
    return look_up(client, name, link_deadline(client), out);
}

int hd_name_retain(hd_client *client, const char *name, hd_handle *out)
{
    for (;;) {
        int r = hd_name_lookup(client, name, out);
        if (r < 0 || (r = hd_retain(client, *out, NULL)) != -ESTALE)
            return r;
    }
}

int hd_name_wait(hd_client *client, const char *name, int timeout_ms, hd_handle *out)
{
    const struct directory *directory = directory_of(client);
    const uint32_t *bell =
        &directory->name_bells[name_bell_of(directory, text_of(name ? name : ""))];
    uint64_t now = monotonic_ns();
    uint64_t end = timeout_ms < 0 ? NEVER : now + (uint64_t)timeout_ms * NS_PER_MS;

    for (;;) {
        uint32_t seen = LOAD_ACQUIRE(*bell);
        uint64_t until = min_u64(link_deadline(client).ns, max_u64(end, now + LOOKUP_MIN_NS));
        int r = look_up(client, name, (struct deadline){until, true}, out);
        if (r != -ENOENT)
            return r;
        if ((now = monotonic_ns()) >= end)
            return FAIL(ETIMEDOUT, "timed out: the name %s was not bound within %d ms",
                        QUOTED(text_of(name)), timeout_ms);
        if (futex_wait(bell, seen, true, min_u64(end - now, WAIT_SLICE_NS)) == EINTR)
            return FAIL(EINTR, "interrupted while waiting for the name %s", QUOTED(text_of(name)));
        now = monotonic_ns();
    }
}
