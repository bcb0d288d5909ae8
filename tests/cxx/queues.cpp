/* Queue ends and messages. */
#include "tests/cxx/support.hpp"

using namespace std::chrono_literals;

static_assert(is_move_only<hd::queue> && is_move_only<hd::message>);

CXX_TEST(a_worker_receives_until_the_end_and_no_message_is_left)
{
    hd::arena arena(client);
    arena.client().bind("jobs", arena.create_queue());
    child worker = start_child([](child *parent) {
        hd::queue jobs(client, "jobs");
        uint64_t sum = 0;
        while (hd::message job = jobs.receive())
            sum += job.as<uint64_t>();
        EXPECT(jobs.is_drained());
        child_send(parent, sum);
    });
    {
        hd::queue jobs(client, "jobs");
        for (uint64_t i = 1; i <= 2000; i++) {
            hd::message job = jobs.loan(64), unsent = jobs.loan(8);
            job.as<uint64_t>() = i;
            jobs.send(std::move(job));
        }
        jobs.mark_end();
        THROWS(EPIPE, "", jobs.send("late"));
    }
    EXPECT(child_receive(&worker) == 2001000);
    child_join(&worker);
    arena.client().flush();
    EVENTUALLY(objects_in(arena) == 1);
}

CXX_TEST(a_message_comes_again_after_an_exception_or_a_death)
{
    hd::arena arena(client);
    hd::queue jobs(client, arena.create_queue());

    jobs.send("work");
    THROWS(ERANGE, "has 4 bytes", jobs.receive().as<uint64_t>());
    child worker = start_child([&](child *parent) {
        hd::message job = jobs.receive();
        child_send(parent, job.deliveries());
        child_receive(parent);
    });
    EXPECT(child_receive(&worker) == 1);
    child_kill(&worker);

    hd::message job = jobs.receive();
    EXPECT(job.text() == "work" && job.deliveries() == 2);
    job.give_back();
    EXPECT(!job && jobs.depth() == 1);
    job = jobs.receive();
    child forked = start_child([&](child *) {
        job = {};
        jobs = {};
    });
    child_join(&forked);
    jobs.send(std::move(job));
    jobs.receive().done();
    EXPECT(!jobs.try_receive() && !jobs.try_receive(1ms) && !jobs.is_drained());
}

CXX_TEST(a_message_that_cannot_be_sent_stays_the_callers)
{
    hd_queue_options for_one{};
    for_one.capacity = 1;
    hd::arena arena(client);
    hd::queue jobs(client, arena.create_queue(for_one));
    hd::message second = jobs.loan(10);

    jobs.send("");
    memcpy(second.data(), "abc", 3);
    second.shrink(3);
    THROWS(ERANGE, "has 3 bytes", second.shrink(4));
    EXPECT(!jobs.try_send(second) && !jobs.try_send(second, 1ms) && second);
    EXPECT(jobs.receive().size() == 0);
    EXPECT(jobs.try_send(second) && !second && jobs.fd() >= 0);
    EXPECT(jobs.receive().text() == "abc");
    THROWS(EINVAL, "queue", hd::queue(client, arena.make_bytes(1).handle()));
}
