/* The C++ header at work: a linked list, a queue with a worker, and a document. */
#include <handled/handled.hpp>

#include <iostream>
#include <sys/wait.h>
#include <unistd.h>

struct node {
    int number;
    hd::handle<node> next;
};

static void share_a_list(hd::client &client, hd::arena &arena)
{
    hd::handle<node> head;
    for (int number : {3, 2, 1})
        head = arena.create<node>(number, head);
    client.bind("numbers", head);

    /* In any process: */
    for (auto at = client.lookup<node>("numbers"); at; at = client.deref(at)->next)
        std::cout << client.deref(at)->number << std::endl;

    for (hd::handle<node> each : arena.all<node>())
        client.destroy(each);
}

static void pass_messages(hd::client &client, hd::arena &arena)
{
    client.bind("jobs", arena.create_queue());

    if (fork() == 0) {
        hd::queue jobs(client, "jobs");
        while (hd::message job = jobs.receive())
            std::cout << "working on " << job.text() << std::endl;
        _exit(0);
    }
    hd::queue jobs(client, "jobs");
    jobs.send("a.jpg");
    jobs.mark_end();
    wait(nullptr);
}

static void read_a_document(hd::client &client)
{
    hd::document config(client, "config");
    config.load(R"({"ports": {"http": 80}})");
    config.set("/ports/https", "443");

    hd::guard reading = config.read();
    for (auto [name, port] : reading.root()["ports"].members())
        std::cout << name << " is on " << port.as_int() << std::endl;
    config.drop();
}

int main()
{
    try {
        hd::client client;
        hd::arena arena(client);

        share_a_list(client, arena);
        pass_messages(client, arena);
        read_a_document(client);
    } catch (const std::exception &error) {
        std::cerr << "tour: " << error.what() << '\n';
        return 1;
    }
}
