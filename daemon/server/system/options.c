#include "daemon/server/system/options.h"

#include "daemon/server/system/shm_backing.h"
#include "shm/support/size.h"

#include <errno.h>
#include <getopt.h>
#include <handled/base.h>
#include <stdarg.h>
#include <stdio.h>

#define INSTANCE_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-"
#define MAX_BYTES_MINIMUM (1 * MIB)

static const struct option known_options[] = {
    {"socket", required_argument, NULL, 's'},
    {"instance", required_argument, NULL, 'i'},
    {"max-bytes", required_argument, NULL, 'm'},
    {"io", required_argument, NULL, 'o'},
    {"fence", required_argument, NULL, 'f'},
    {"user-bytes", required_argument, NULL, 'B'},
    {"user-arenas", required_argument, NULL, 'A'},
    {"user-connections", required_argument, NULL, 'C'},
    {"user-names", required_argument, NULL, 'N'},
    {"run", no_argument, NULL, 'r'},
    {"private-for", required_argument, NULL, 'P'},
    {"restore", required_argument, NULL, 'R'},
    {"preload", required_argument, NULL, 'L'},
    {"save", required_argument, NULL, 'S'},
    {"purge", no_argument, NULL, 'p'},
    {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, 'V'},
    {0},
};

static void print_help(void)
{
    printf("Usage: handled [OPTION...]\n"
           "       handled [OPTION...] --run COMMAND [ARG...]\n"
           "       handled [--instance NAME] --purge | --preload FILE | --save FILE\n"
           "\n"
           "Serves shared-memory arenas to local processes. Stays in the foreground.\n"
           "\n"
           "  --socket PATH          default: systemd's, $HANDLED_SOCKET, or where clients look\n"
           "  --instance NAME        names the shared memory; default: \"default\" for root,\n"
           "                         \"userUID\" for others\n"
           "  --max-bytes SIZE       all shared memory together; default: the size of /dev/shm\n"
           "  --io auto|uring|epoll  auto falls back to epoll where io_uring is refused\n"
           "  --fence daemon|clients clients: slower pins that do not rely on membarrier()\n"
           "  --run COMMAND [ARG...] run COMMAND with a private instance, then remove that\n"
           "  --private-for PID      serve a private instance in the background until PID ends\n"
           "  --restore FILE|-       serve what `handlectl save` wrote, as a new instance\n"
           "  --preload FILE         restore FILE, if it exists and the instance does not; exit\n"
           "  --save FILE            save a stopped instance, if it exists; exit\n"
           "  --purge                remove a stopped instance's shared memory\n"
           "  --help, --version\n"
           "\n"
           "Quotas for each user but root and the daemon's own:\n"
           "  --user-bytes SIZE      default: 1/%u of --max-bytes\n"
           "  --user-arenas N        default: %u\n"
           "  --user-connections N   default: %u\n"
           "  --user-names N         default: %u\n"
           "\n"
           "Examples:\n"
           "  handled --run bash\n"
           "  handled --socket /tmp/demo.sock --instance demo --max-bytes 1.5GiB\n",
           USER_DEFAULT_BYTES_SHARE, USER_DEFAULT_ARENAS, USER_DEFAULT_CONNECTIONS,
           USER_DEFAULT_NAMES);
}

_Noreturn PRINTF_LIKE(1) static void refuse(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fputs("handled: ", stderr);
    vfprintf(stderr, format, arguments);
    fputs("\nTry `handled --help`.\n", stderr);
    va_end(arguments);
    exit(EXIT_USAGE);
}

static uint64_t parse_size(const char *option, const char *text)
{
    uint64_t size = 0;
    const char *fault = size_parse(text, &size);
    if (fault)
        refuse("--%s: %s is not a size: %s", option, QUOTED(text_of(text)), fault);
    return size;
}

static uint64_t parse_count(const char *option, const char *text)
{
    char *end;
    errno = 0;
    uint64_t count = strtoull(text, &end, 10);
    if (*text < '0' || *text > '9' || *end != 0 || errno != 0)
        refuse("--%s: %s is not a whole number", option, QUOTED(text_of(text)));
    return count;
}

static pid_t parse_process(const char *option, const char *text)
{
    uint64_t pid = parse_count(option, text);
    if (pid == 0 || pid > INT32_MAX)
        refuse("--%s: %s is not a process id", option, QUOTED(text_of(text)));
    return (pid_t)pid;
}

static enum io_choice parse_io(const char *text)
{
    static const char *const names[] = {
        [IO_AUTO] = "auto", [IO_URING] = "uring", [IO_EPOLL] = "epoll"};

    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (strcmp(text, names[i]) == 0)
            return (enum io_choice)i;
    refuse("--io: %s is not auto, uring or epoll", QUOTED(text_of(text)));
}

static enum fence_choice parse_fence(const char *text)
{
    if (strcmp(text, "daemon") == 0)
        return FENCE_DAEMON;
    if (strcmp(text, "clients") == 0)
        return FENCE_CLIENTS;
    refuse("--fence: %s is not daemon or clients", QUOTED(text_of(text)));
}

static void parse_instance(struct options *options, const char *text)
{
    size_t length = strspn(text, INSTANCE_CHARACTERS);
    if (length == 0 || length > INSTANCE_NAME_MAX_BYTES || text[length] != 0)
        refuse("--instance: %s is not 1 to %u letters, digits, _ and -", QUOTED(text_of(text)),
               INSTANCE_NAME_MAX_BYTES);
    memcpy(options->instance, text, length + 1);
}

static void take_option(struct options *options, int letter, const char *name, const char *value)
{
    struct quota *quota = &options->core.user_quota;

    switch (letter) {
    case 's':
        options->socket_path = value;
        break;
    case 'i':
        parse_instance(options, value);
        break;
    case 'm':
        options->core.max_bytes = parse_size(name, value);
        if (options->core.max_bytes < MAX_BYTES_MINIMUM)
            refuse("--max-bytes: %s is less than the 1M that an instance needs",
                   QUOTED(text_of(value)));
        break;
    case 'o':
        options->io = parse_io(value);
        break;
    case 'f':
        options->fence = parse_fence(value);
        break;
    case 'B':
        quota->bytes = parse_size(name, value);
        break;
    case 'A':
        quota->arenas = parse_count(name, value);
        break;
    case 'C':
        quota->connections = parse_count(name, value);
        break;
    case 'N':
        quota->names = parse_count(name, value);
        break;
    case 'P':
        options->starter = parse_process(name, value);
        break;
    case 'R':
        options->restore_path = value;
        break;
    case 'L':
        options->preload_path = value;
        break;
    case 'S':
        options->save_path = value;
        break;
    case 'p':
        options->purge = true;
        break;
    case 'h':
        print_help();
        exit(EXIT_SUCCESS);
    default:
        puts("handled " HD_VERSION);
        exit(EXIT_SUCCESS);
    }
}

static uint32_t test_setting(const char *variable)
{
    const char *text = getenv(variable);
    return text ? (uint32_t)strtoul(text, NULL, 0) : 0;
}

static void fill_defaults(struct options *options)
{
    struct core_config *core = &options->core;

    if (options->instance[0] == 0)
        snprintf(options->instance, sizeof(options->instance), geteuid() ? "user%u" : "default",
                 geteuid());
    if (core->max_bytes == 0)
        core->max_bytes = shm_total_bytes();
    if (core->user_quota.bytes == NEVER)
        core->user_quota.bytes = core->max_bytes / USER_DEFAULT_BYTES_SHARE;
    core->admin_uid = geteuid();
    core->first_generation = test_setting("HANDLED_TEST_FIRST_GENERATION");
    core->usable_ids = test_setting("HANDLED_TEST_IDS");
    options->as_old_kernel = test_setting("HANDLED_TEST_OLD_URING") != 0;
}

void options_parse(struct options *options, int argc, char **argv)
{
    *options = (struct options){.core.user_quota = {NEVER, USER_DEFAULT_ARENAS,
                                                    USER_DEFAULT_CONNECTIONS, USER_DEFAULT_NAMES}};
    while (!options->command) {
        int index = 0;
        const char *argument = argv[optind];
        int found = getopt_long(argc, argv, "+:h", known_options, &index);
        if (found == -1)
            break;
        if (found == '?' || found == ':')
            refuse(found == '?' ? "unknown option %s" : "%s needs a value",
                   QUOTED(text_of(argument)));
        if (found == 'r')
            options->command = argv + optind + (optind < argc && strcmp(argv[optind], "--") == 0);
        else
            take_option(options, found, known_options[index].name, optarg);
    }

    if (!options->command && optind < argc)
        refuse("unexpected argument %s", QUOTED(text_of(argv[optind])));
    if (options->command && !options->command[0])
        refuse("--run needs a command");
    if (options->command && options->starter)
        refuse("--run and --private-for exclude each other");
    if (is_private(options) && (options->purge || options->socket_path || options->instance[0]))
        refuse("%s makes an instance of its own: it takes no --purge, --socket or --instance",
               options->command ? "--run" : "--private-for");
    if (options->purge + !!options->restore_path + !!options->preload_path + !!options->save_path >
        1)
        refuse("--purge, --restore, --preload and --save exclude each other");
    if (is_private(options) && (options->preload_path || options->save_path))
        refuse(
            "a private instance takes no --preload or --save; use --restore and `handlectl save`");
    if (options->save_path && strcmp(options->save_path, "-") == 0)
        refuse("--save needs a file; for standard output, name /dev/stdout");
    fill_defaults(options);
}
