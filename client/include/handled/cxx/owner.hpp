/* What the owning types have in common. Include <handled/handled.hpp>. */
#ifndef HANDLED_CXX_OWNER_HPP
#define HANDLED_CXX_OWNER_HPP

#include "../handled.h"
#include "shareable.hpp"

#include <pthread.h>
#include <unistd.h>
#include <utility>

namespace hd::detail {

/* getpid(), without the system call. */
inline pid_t this_process() noexcept
{
    static pid_t cached = getpid();
    static const bool follows_forks =
        pthread_atfork(nullptr, nullptr, [] { cached = getpid(); }) == 0;
    return follows_forks ? cached : getpid();
}

/* A handle that this process must free or release. A forked child has copies of its parent's
 * variables, and their destructors must not end what the parent is still using. */
template <void End(hd_client *, hd_handle) noexcept>
class owned_handle : process_local {
public:
    owned_handle() noexcept = default;
    owned_handle(hd_client *connection, hd_handle raw) noexcept
        : client_(connection), raw_(raw), process_(this_process())
    {
    }

    owned_handle(owned_handle &&other) noexcept { swap(other); }

    owned_handle &operator=(owned_handle &&other) noexcept
    {
        owned_handle(std::move(other)).swap(*this);
        return *this;
    }

    ~owned_handle()
    {
        if (raw_ != HD_NULL && process_ == this_process())
            End(client_, raw_);
    }

    hd_client *client() const noexcept { return client_; }
    hd_handle get() const noexcept { return raw_; }
    hd_handle release() noexcept { return std::exchange(raw_, HD_NULL); }

private:
    void swap(owned_handle &other) noexcept
    {
        std::swap(client_, other.client_);
        std::swap(raw_, other.raw_);
        std::swap(process_, other.process_);
    }

    hd_client *client_ = nullptr;
    hd_handle raw_ = HD_NULL;
    pid_t process_ = 0;
};

} // namespace hd::detail

#endif
