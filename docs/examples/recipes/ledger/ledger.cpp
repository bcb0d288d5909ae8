/* Two accounts under a robust mutex. A teller dies halfway through a transfer, holding the mutex,
 * and the next process to lock it undoes the half that was made. */
#include <handled/handled.hpp>

#include <array>
#include <atomic>
#include <csignal>
#include <cstdio>
#include <mutex>
#include <pthread.h>
#include <sys/wait.h>
#include <unistd.h>

class ledger {
public:
    std::array<long, 2> balances{100, 0}; /* only between lock() and unlock() */

    ledger()
    {
        pthread_mutexattr_t attributes;
        pthread_mutexattr_init(&attributes);
        pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
        pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
        pthread_mutex_init(&mutex, &attributes);
        pthread_mutexattr_destroy(&attributes);
    }

    ~ledger() { pthread_mutex_destroy(&mutex); }

    void lock()
    {
        int result = pthread_mutex_lock(&mutex);
        if (result == EOWNERDEAD) {
            std::puts("the last holder died: rolling back");
            if (is_changing)
                balances = backup;
            result = pthread_mutex_consistent(&mutex);
        }
        if (result != 0)
            throw std::system_error(result, std::generic_category(), "cannot lock the ledger");
        backup = balances;
        set_changing(true);
    }

    void unlock()
    {
        set_changing(false);
        pthread_mutex_unlock(&mutex);
    }

private:
    /* A process can die at any instruction, so the compiler must not move writes across this. */
    void set_changing(bool changing)
    {
        std::atomic_signal_fence(std::memory_order_seq_cst);
        is_changing = changing;
        std::atomic_signal_fence(std::memory_order_seq_cst);
    }

    pthread_mutex_t mutex;
    std::array<long, 2> backup{};
    bool is_changing = false;
};

/* Any process can do this. It needs only the name. */
static void transfer(long amount, bool crashes)
{
    hd::client client;
    hd::pin<ledger> book(client, "ledger");
    std::lock_guard locked(*book);

    book->balances[0] -= amount;
    if (crashes)
        std::raise(SIGKILL);
    book->balances[1] += amount;
    std::printf("moved %ld: the balances are %ld and %ld\n", amount, book->balances[0],
                book->balances[1]);
}

int main()
try {
    hd::client client;
    hd::arena arena(client);
    arena.make<ledger>().publish("ledger");

    if (fork() == 0)
        transfer(70, true);
    wait(nullptr);
    transfer(30, false);
} catch (const std::exception &error) {
    std::fprintf(stderr, "ledger: %s\n", error.what());
    return 1;
}
