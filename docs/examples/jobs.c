#include <errno.h>
#include <handled/queue.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static void check(int result)
{
    if (result < 0) {
        fprintf(stderr, "jobs: %s\n", hd_last_error());
        exit(1);
    }
}

static void work(hd_client *client, hd_handle jobs)
{
    hd_queue *queue;
    struct hd_message job;
    int r;

    check(hd_queue_open(client, jobs, &queue));
    while ((r = hd_queue_receive(queue, -1, &job)) == 0) {
        printf("%.*s\n", (int)job.size, (char *)job.data); /* read in place */
        fflush(stdout);
        check(hd_queue_done(queue, &job)); /* until here, a crash makes the job come again */
    }
    check(r == -EPIPE ? 0 : r); /* -EPIPE: no more will come */
}

int main(void)
{
    hd_client *client;
    hd_arena arena;
    hd_handle jobs;
    hd_queue *queue;
    int status = 0;

    check(hd_connect(NULL, &client));
    check(hd_arena_create(client, NULL, &arena));
    check(hd_queue_create(client, arena, NULL, &jobs));
    if (fork() == 0) {
        work(client, jobs);
        hd_disconnect(client);
        return 0;
    }

    check(hd_queue_open(client, jobs, &queue));
    for (int i = 1; i <= 3; i++) {
        struct hd_message job;
        check(hd_queue_loan(queue, 32, &job));
        job.size = (size_t)snprintf(job.data, job.size, "job %d", i); /* written in place */
        check(hd_queue_send(queue, &job, -1));
    }
    check(hd_queue_mark_end(queue));

    wait(&status);
    hd_disconnect(client);
    return status != 0;
}
