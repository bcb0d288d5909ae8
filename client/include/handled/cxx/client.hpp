/* The connection, and what needs nothing else: reaching objects, destroying them, and names.
 * Include <handled/handled.hpp>. */
#ifndef HANDLED_CXX_CLIENT_HPP
#define HANDLED_CXX_CLIENT_HPP

#include "error.hpp"
#include "handle.hpp"
#include "shareable.hpp"
#include "tag.hpp"

#include <chrono>
#include <climits>
#include <map>
#include <string>
#include <string_view>
#include <utility>

namespace hd {

/* As a time-out. Any other that is negative has run out already, as in the standard library. */
inline constexpr std::chrono::milliseconds forever = std::chrono::milliseconds::max();

namespace detail {

inline int timeout_ms(std::chrono::milliseconds timeout) noexcept
{
    return timeout.count() > INT_MAX ? -1
           : timeout.count() < 0     ? 0
                                     : static_cast<int>(timeout.count());
}

} // namespace detail

/* A connection that something else owns. Any number of threads may use it at once. */
class client_ref : detail::process_local {
public:
    client_ref(hd_client *connection) noexcept : client_(connection) {}

    hd_client *get() const noexcept { return client_; }
    explicit operator bool() const noexcept { return client_ != nullptr; }

    /* ---- Objects ---- */

    /* The object, with no request. Null if the handle is null, stale, forbidden or of another type;
     * hd_last_error() says which. The pointer is not protected: where another process may free the
     * object meanwhile, pin it. */
    template <class T>
    T *try_deref(handle<T> target) const
    {
        if constexpr (std::is_void_v<T>) {
            return hd_deref(client_, target.get());
        } else {
            detail::require_shareable<T>();
            static hd_type_check type = {tag<T>(), sizeof(T), 0};
            return static_cast<T *>(hd_deref_checked(client_, target.get(), &type));
        }
    }

    /* The same, but it throws in place of giving null. */
    template <class T>
    T *deref(handle<T> target) const
    {
        return detail::check_pointer(try_deref(target));
    }

    /* The bytes that the object was allocated with. */
    std::size_t size(handle<const void> target) const
    {
        std::size_t bytes = 0;
        check(hd_size(client_, target.get(), &bytes));
        return bytes;
    }

    /* Runs the object's destructor, frees it, and waits for the daemon. A null or stale handle is
     * not an error. Pins keep the bytes, but do not put off the destructor, and two processes that
     * destroy one object at the same moment may both run it. Nothing else runs destructors: when an
     * arena ends, or an owner dies, the bytes just go. */
    template <class T>
    void destroy(handle<T> target) const
    {
        if (run_destructor(target))
            check(hd_free(client_, target.get()));
    }

    /* The same without waiting, which is much faster. The handle stays live until the free is made,
     * at the latest by flush(), and must not be used or destroyed again. */
    template <class T>
    void destroy_later(handle<T> target) const
    {
        if (run_destructor(target))
            check(hd_free_later(client_, target.get()));
    }

    void flush() const { check(hd_flush(client_)); }

    /* ---- Names. All of these wait, and none frees an object. See <handled/names.h>. ---- */

    /* EEXIST: the name is bound. To name an hd::object, use its publish(). */
    void bind(std::string_view name, handle<const void> target) const
    {
        check(hd_name_bind(client_, detail::terminated(name).c_str(), target.get()));
    }

    /* Binds the name whether or not it is bound. Returns what it stood for, or null. */
    template <class T>
    handle<T> rebind(std::string_view name, handle<T> target) const
    {
        hd_handle previous = HD_NULL;
        check(hd_name_set(client_, detail::terminated(name).c_str(), target.get(), &previous));
        return handle<T>(previous);
    }

    /* Compare and swap, with null for "unbound" on either side. False if the name does not stand
     * for `expected`. */
    [[nodiscard]] bool try_rebind(std::string_view name, handle<const void> expected,
                                  handle<const void> target) const
    {
        return detail::check_unless(-EAGAIN,
                                    hd_name_replace(client_, detail::terminated(name).c_str(),
                                                    expected.get(), target.get(), nullptr));
    }

    /* Returns what the name stood for. ENOENT: it is not bound. */
    template <class T = void>
    handle<T> unbind(std::string_view name) const
    {
        hd_handle previous = HD_NULL;
        check(hd_name_unbind(client_, detail::terminated(name).c_str(), &previous));
        return handle<T>(previous);
    }

    /* Null if the name is not bound. The type is checked when the handle is used. */
    template <class T = void>
    handle<T> try_lookup(std::string_view name) const
    {
        hd_handle found = HD_NULL;
        int result = hd_name_lookup(client_, detail::terminated(name).c_str(), &found);
        return detail::check_unless(-ENOENT, result) ? handle<T>(found) : nullptr;
    }

    template <class T = void>
    handle<T> lookup(std::string_view name) const
    {
        hd_handle found = HD_NULL;
        check(hd_name_lookup(client_, detail::terminated(name).c_str(), &found));
        return handle<T>(found);
    }

    /* Waits until the name is bound. ETIMEDOUT, or EINTR if a signal handler ran. */
    template <class T = void>
    handle<T> wait_for(std::string_view name, std::chrono::milliseconds timeout = forever) const
    {
        hd_handle found = HD_NULL;
        check(hd_name_wait(client_, detail::terminated(name).c_str(), detail::timeout_ms(timeout),
                           &found));
        return handle<T>(found);
    }

    /* Every name that this user may see. */
    std::map<std::string, handle<>> names() const
    {
        std::map<std::string, handle<>> all;
        auto add = [](void *context, const char *name, hd_handle named) noexcept {
            try {
                static_cast<decltype(all) *>(context)->emplace(name, handle<>(named));
                return 0;
            } catch (const std::bad_alloc &) { /* it must not pass through C */
                return hd_fail(-ENOMEM, "out of memory for the list of names");
            }
        };
        check(hd_name_list(client_, add, &all));
        return all;
    }

protected:
    hd_client *client_;

private:
    /* False if there is no object. The checks come first, so that an object that cannot be freed
     * stays whole, and the pin keeps the destructor from writing into another object. */
    template <class T>
    bool run_destructor(handle<T> target) const
    {
        if constexpr (!std::is_void_v<T>) {
            if (!target)
                return false;
            if (!try_deref(target))
                return detail::check_unless(-ESTALE, hd_last_code());
            if constexpr (!std::is_trivially_destructible_v<T>) {
                HD_SCOPE(pins, client_);
                T *pinned = static_cast<T *>(hd_pin(&pins, target.get()));
                if (!pinned || hd_writable(client_, target.get()) < 0)
                    return detail::check_unless(-ESTALE, hd_last_code());
                pinned->~T();
            }
        }
        return true;
    }
};

/* Owns a connection. A forked child may go on using it, and gets a connection of its own. */
class client : public client_ref {
public:
    /* Connects to $HANDLED_SOCKET, or else to the user's daemon or the system's. */
    client() : client(hd_connect_options{}) {}

    /* A null path is as above. */
    explicit client(const char *socket_path) : client_ref(nullptr)
    {
        check(hd_connect(socket_path, &client_));
    }

    explicit client(std::string_view socket_path) : client(detail::terminated(socket_path).c_str())
    {
    }

    explicit client(const hd_connect_options &options) : client_ref(nullptr)
    {
        check(hd_connect_with(&options, &client_));
    }

    client(client &&other) noexcept : client_ref(std::exchange(other.client_, nullptr)) {}

    client &operator=(client &&other) noexcept
    {
        hd_disconnect(std::exchange(client_, std::exchange(other.client_, nullptr)));
        return *this;
    }

    ~client() { hd_disconnect(client_); }
};

} // namespace hd

#endif
