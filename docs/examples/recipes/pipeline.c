#include <errno.h>
#include <handled/queue.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define JOBS 4

struct job {
    int number, square, attempts; /* a real one would go on with megabytes of data */
};

static hd_client *client;
static hd_handle jobs, results;

static void check(int result)
{
    if (result < 0 && result != -EPIPE) { /* -EPIPE: the queue has ended, and is drained */
        fprintf(stderr, "pipeline: %s\n", hd_last_error());
        exit(1);
    }
}

static void start_worker(void)
{
    hd_queue *in, *out;
    struct hd_message message;
    int r;

    if (fork() != 0)
        return;
    check(hd_queue_open(client, jobs, &in));
    check(hd_queue_open(client, results, &out));
    while ((r = hd_queue_receive(in, -1, &message)) == 0) {
        struct job *job = message.data;
        if ((job->number == 1 && message.deliveries == 1) || job->number == 2)
            raise(SIGKILL); /* job 1 kills its first worker, and job 2 kills every worker */
        job->square = job->number * job->number;
        job->attempts = (int)message.deliveries;
        check(hd_queue_send(out, &message, -1)); /* the same bytes go on to the next stage */
    }
    check(r);
    _exit(0);
}

static int report_set_aside(void *context, const struct hd_message_info *info)
{
    const struct job *job = hd_deref(client, info->handle);

    (void)context;
    if (info->state != HD_MESSAGE_SET_ASIDE)
        return 0;
    printf("job %d: set aside\n", job->number);
    return hd_free(client, info->handle);
}

int main(void)
{
    const struct hd_queue_options three_tries = {.max_deliveries = 3};
    struct job finished[JOBS] = {0};
    struct hd_message message;
    hd_queue *first, *last;
    hd_arena arena;
    int r, status;

    check(hd_connect(NULL, &client));
    check(hd_arena_create(client, NULL, &arena));
    check(hd_queue_create(client, arena, &three_tries, &jobs));
    check(hd_queue_create(client, arena, NULL, &results));
    check(hd_queue_open(client, jobs, &first));
    check(hd_queue_open(client, results, &last));

    start_worker();
    start_worker();
    for (int i = 0; i < JOBS; i++) {
        check(hd_queue_loan(first, sizeof(struct job), &message));
        *(struct job *)message.data = (struct job){.number = i};
        check(hd_queue_send(first, &message, -1));
    }
    check(hd_queue_mark_end(first));

    while (wait(&status) > 0) /* in production, this is systemd's Restart=on-failure */
        if (WIFSIGNALED(status))
            start_worker();
    check(hd_queue_mark_end(last));

    while ((r = hd_queue_receive(last, -1, &message)) == 0) {
        const struct job *job = message.data;
        finished[job->number] = *job;
        check(hd_queue_done(last, &message));
    }
    check(r);
    for (int i = 0; i < JOBS; i++)
        if (finished[i].attempts > 0)
            printf("job %d: %d, at attempt %d\n", i, finished[i].square, finished[i].attempts);
    check(hd_queue_list_messages(client, jobs, report_set_aside, NULL));
    hd_disconnect(client);
    return 0;
}
