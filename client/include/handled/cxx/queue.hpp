/* Queue ends and their messages. Include <handled/handled.hpp>; <handled/queue.h> has the rules. */
#ifndef HANDLED_CXX_QUEUE_HPP
#define HANDLED_CXX_QUEUE_HPP

#include "../queue.h"
#include "client.hpp"

#include <exception>
#include <memory>

namespace hd {

/* A loan that is being filled, or a message that was received. Its destructor gives up the loan, or
 * says that the message is done. But if an exception destroys a message from a work queue, the work
 * was not done, so the message goes back to the front of the queue. To drop one that always fails,
 * catch inside its block. */
class message : detail::process_local {
public:
    message() noexcept = default;
    message(message &&other) noexcept { take(other); }

    message &operator=(message &&other) noexcept
    {
        if (this != &other) {
            finish();
            take(other);
        }
        return *this;
    }

    ~message() { finish(); }

    explicit operator bool() const noexcept { return message_.handle != HD_NULL; }
    hd_message *get() noexcept { return &message_; }

    void *data() const noexcept { return message_.data; }
    std::size_t size() const noexcept { return message_.size; }
    std::string_view text() const noexcept { return {static_cast<const char *>(data()), size()}; }
    hd::handle<> handle() const noexcept { return hd::handle<>(message_.handle); }

    /* 1, or more if a receiver died holding it. */
    std::uint32_t deliveries() const noexcept { return message_.deliveries; }

    /* In a broadcast: how many were overwritten just before it. */
    std::uint64_t missed() const noexcept { return message_.missed; }

    /* The bytes as a T. A message has no tag, so only the size is checked: ERANGE. */
    template <class T>
    T &as() const
    {
        detail::require_shareable<T>();
        static_assert(
            std::is_trivially_copyable_v<T> && alignof(T) <= 16,
            "handled: a message's type must be trivially copyable, and aligned to at most "
            "16 bytes");
        require_bytes(sizeof(T));
        return *static_cast<T *>(data());
    }

    /* For a loan that turned out larger than was needed. ERANGE: it cannot grow. */
    void shrink(std::size_t bytes)
    {
        require_bytes(bytes);
        message_.size = bytes;
    }

    /* Both leave this empty, and do nothing if it is. */
    void done()
    {
        if (*this)
            check(hd_queue_done(queue_, &message_));
    }

    void give_back()
    {
        if (*this)
            check(hd_queue_give_back(queue_, &message_));
    }

private:
    friend class queue;

    explicit message(hd_queue *end) noexcept : queue_(end), exceptions_(std::uncaught_exceptions())
    {
    }

    void require_bytes(std::size_t bytes) const
    {
        if (size() < bytes)
            detail::throw_error(
                hd_fail(-ERANGE, "the message has %zu bytes, but %zu are needed", size(), bytes));
    }

    void take(message &other) noexcept
    {
        queue_ = other.queue_;
        exceptions_ = other.exceptions_;
        message_ = std::exchange(other.message_, {});
    }

    /* The library refuses to give back a loan or a broadcast's message, and in a forked child it
     * refuses both calls. */
    void finish() noexcept
    {
        if (*this && (std::uncaught_exceptions() <= exceptions_ ||
                      hd_queue_give_back(queue_, &message_) < 0))
            (void)hd_queue_done(queue_, &message_);
    }

    hd_queue *queue_ = nullptr;
    hd_message message_{};
    int exceptions_ = 0; /* that were under way when it was made */
};

/* One thread's end of a queue, which arena.create_queue() has made. It may send, receive or both.
 *
 *     while (hd::message job = jobs.receive())
 *         work_on(job.text());
 *
 * A wait throws EINTR when a signal handler runs, and ESTALE when the queue is freed. */
class queue : detail::process_local {
public:
    queue() noexcept = default;

    /* Both wait. EINVAL: it is no queue. */
    queue(client_ref connection, handle<> existing)
    {
        hd_queue *opened = nullptr;
        check(hd_queue_open(connection.get(), existing.get(), &opened));
        end_.reset(opened);
    }

    queue(client_ref connection, std::string_view name) : queue(connection, connection.lookup(name))
    {
    }

    hd_queue *get() const noexcept { return end_.get(); }
    explicit operator bool() const noexcept { return end_ != nullptr; }

    /* A message to fill, which is not zeroed. */
    [[nodiscard]] message loan(std::size_t size)
    {
        message loaned(get());
        check(hd_queue_loan(get(), size, loaned.get()));
        return loaned;
    }

    /* Sends a loan, or sends a received message on, and waits while the queue is full. That leaves
     * `sent` empty; after a failure it is still the caller's. EPIPE: the end was marked. */
    void send(message &&sent) { check(hd_queue_send(get(), sent.get(), -1)); }

    /* False if the queue stayed full. */
    [[nodiscard]] bool try_send(message &sent, std::chrono::milliseconds timeout = {})
    {
        return is_in_time(hd_queue_send(get(), sent.get(), detail::timeout_ms(timeout)));
    }

    /* Sends a copy of the bytes. */
    void send(std::string_view bytes)
    {
        message copy = loan(bytes.size());
        bytes.copy(static_cast<char *>(copy.data()), bytes.size());
        send(std::move(copy));
    }

    /* Waits for a message. It is empty if the end was marked and the queue is drained. */
    [[nodiscard]] message receive() { return try_receive(forever); }

    /* It is also empty if none came in time; is_drained() tells the two apart. */
    [[nodiscard]] message try_receive(std::chrono::milliseconds timeout = {})
    {
        message received(get());
        int result = hd_queue_receive(get(), detail::timeout_ms(timeout), received.get());

        is_drained_ = result == -EPIPE;
        if (is_drained_ || !is_in_time(result))
            received.message_ = {};
        return received;
    }

    /* Whether the last receive found that no more messages will come. */
    bool is_drained() const noexcept { return is_drained_; }

    /* Says that no more messages will come, from any sender. */
    void mark_end() { check(hd_queue_mark_end(get())); }

    /* For poll: readable while try_receive() may have something to report. */
    int fd() { return check(hd_queue_fd(get())); }

    /* About how many messages wait for this end. */
    std::uint64_t depth()
    {
        std::uint64_t waiting = 0;
        check(hd_queue_depth(get(), &waiting));
        return waiting;
    }

private:
    struct closer {
        void operator()(hd_queue *end) const noexcept { hd_queue_close(end); }
    };

    static bool is_in_time(int result)
    {
        return result != -EAGAIN && detail::check_unless(-ETIMEDOUT, result);
    }

    std::unique_ptr<hd_queue, closer> end_;
    bool is_drained_ = false;
};

} // namespace hd

#endif
