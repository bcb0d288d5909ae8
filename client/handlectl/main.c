/* handlectl: inspects and administers a running daemon, through the public library alone. */
#include "client/handlectl/commands.h"
#include "client/handlectl/output/record.h"

static void print_version(void)
{
    if (json_wanted)
        record_print(RECORD(TEXT("version", NULL, hd_version())));
    else
        print("handlectl %s\n", hd_version());
}

static bool may_be_empty(const struct command *command, size_t index)
{
    return (index == 1 && strstr(command->operands, "POINTER")) ||
           strstr(command->operands, "PREFIX");
}

static void check_usage(const struct command *command, const struct arguments *arguments)
{
    for (enum option_id id = 0; id < OPTION_IDS; id++)
        if (arguments->options[id] && !((command->options | COMMON_OPTIONS) & OPTION_BIT(id)))
            fail_usage("%s does not take %s; see `handlectl help %s`", command->name,
                       options[id].name, command->name);
    arguments_exclude(arguments, OPTION_BY_NAME, OPTION_BY_NUMBER);

    const char *space = *command->operands ? " " : "";
    if (arguments->count < command->least)
        fail_usage("an operand is missing; usage: handlectl %s %s", command->name,
                   command->operands);
    if (arguments->count > command->most)
        fail_usage("unexpected operand \"%s\"; usage: handlectl %s%s%s",
                   operand(arguments, command->most), command->name, space, command->operands);
    for (size_t i = 0; i < arguments->count; i++)
        if (!*operand(arguments, i) && !may_be_empty(command, i))
            fail_usage("operand %zu is empty; usage: handlectl %s %s", i + 1, command->name,
                       command->operands);
}

static void run_command(struct arguments arguments)
{
    if (arguments.count == 0)
        fail_usage("no command; usage: handlectl [--socket PATH] [--json] COMMAND. "
                   "`handlectl --help` lists them");

    const struct command *command = command_take(&arguments);
    check_usage(command, &arguments);
    command->run(&arguments);
}

int main(int argc, char **argv)
{
    print_start();

    struct arguments arguments = arguments_parse(argc, argv);
    json_wanted = arguments.options[OPTION_JSON] != NULL;
    program_start(arguments.options[OPTION_SOCKET]);

    if (arguments.options[OPTION_VERSION])
        print_version();
    else if (arguments.options[OPTION_HELP])
        run_help(&arguments);
    else
        run_command(arguments);

    free(arguments.operands);
    print_flush();
    finish(EXIT_DONE);
}
