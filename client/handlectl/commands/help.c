/* Help, made from the tables of commands and options. The bash completion reads it too. */
#include "client/handlectl/commands.h"
#include "client/handlectl/output/record.h"

#define TERM_COLUMNS 27

static void print_heading(const char *heading)
{
    print("\n");
    print_toned(TONE_HEADING, heading);
    print(":\n");
}

static void print_entry(const char *name, const char *operands, const char *summary)
{
    print("  %s %-*s  %s\n", name, TERM_COLUMNS - 1 - (int)strlen(name), operands, summary);
}

static void print_options(uint64_t taken)
{
    print_heading("Options");
    for (enum option_id id = 0; id < OPTION_IDS; id++)
        if (taken & OPTION_BIT(id))
            print_entry(options[id].name, options[id].value ? options[id].value : "",
                        options[id].summary);
}

static void print_overview(void)
{
    print("Usage: handlectl [--socket PATH] [--json] COMMAND\n"
          "Inspects and administers the arenas of a running handled.\n");
    for (size_t i = 0; i < command_count; i++) {
        if (commands[i].heading)
            print_heading(commands[i].heading);
        print_entry(commands[i].name, commands[i].operands, commands[i].summary);
    }
    print_options(COMMON_OPTIONS);
    print_heading("Examples");
    print("  handlectl create frames --max-bytes 64M\n"
          "  handle=$(handlectl put frames photo.jpg)\n"
          "  handlectl get $handle > copy.jpg\n"
          "  handlectl show frames\n\n"
          "ARENA is a name or an id. HANDLE is in hex or decimal, or is a name.\n"
          "Options may stand anywhere; -- ends them.\n"
          "Exit status: 0 done, 1 refused, stale or failed, 2 wrong usage.\n");
}

static void print_command(const struct command *command)
{
    print("Usage: handlectl %s [OPTION...]%s%s\n", command->name, *command->operands ? " " : "",
          command->operands);
    print("%c%s.\n", command->summary[0] & ~0x20, command->summary + 1);
    print_options(command->options | TAKES(SOCKET) | TAKES(JSON));
    print_heading("Examples");
    for (size_t i = 0; i < COUNT_OF(command->examples) && command->examples[i]; i++)
        print("  handlectl %s\n", command->examples[i]);
}

static void print_command_as_json(const struct command *command)
{
    json_open_object(NULL);
    json_text("command", command->name);
    json_text("operands", command->operands);
    json_text("summary", command->summary);
    json_open_array("options");
    for (enum option_id id = 0; id < OPTION_IDS; id++)
        if ((command->options | COMMON_OPTIONS) & OPTION_BIT(id))
            json_text(NULL, options[id].name);
    json_close();
    json_close();
}

void run_help(const struct arguments *arguments)
{
    struct arguments rest = *arguments;

    if (rest.count > 1 || (rest.count == 1 && !command_is_group(operand(&rest, 0)))) {
        (json_wanted ? print_command_as_json : print_command)(command_take(&rest));
    } else if (json_wanted) {
        json_open_array(NULL);
        for (size_t i = 0; i < command_count; i++)
            print_command_as_json(&commands[i]);
        json_close();
    } else {
        print_overview();
    }
}
