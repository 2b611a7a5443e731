# Completion for diskfuse. Commands, flags and values come from its own help.

# Prints the names in one section of the help that the other arguments ask for.
function __diskfuse_names -a section
    diskfuse $argv[2..-1] --help 2>/dev/null |
        sed -En "/^$section:/,/^[A-Z]/"'s/^   ([-a-z][-a-zA-Z0-9]*)(, ([-a-zA-Z]+))?.*  (.*)/\1\t\4\n\3\t\4/p' | sed '/^\t/d'
end

# Prints the values that the present command's help lists for a flag.
function __diskfuse_values -a flag
    diskfuse (commandline -opc)[2] --help 2>/dev/null |
        sed -En "/^   $flag /{s/.*(FORMAT is|TYPE:) //;s/,| or//g;p;}" | string split ' '
end

function __diskfuse_at_flag
    string match -q -- '-*' (commandline -ct)
end

complete -c diskfuse -n '__fish_use_subcommand; or test (commandline -opc)[2] = help' -f -a '(__diskfuse_names COMMANDS)'
complete -c diskfuse -n '__fish_use_subcommand; and __diskfuse_at_flag' -a '(__diskfuse_names "GLOBAL OPTIONS")'
complete -c diskfuse -n 'not __fish_use_subcommand; and __diskfuse_at_flag' -a '(__diskfuse_names OPTIONS (commandline -opc)[2]) --help'
complete -c diskfuse -n 'count (__diskfuse_values --format) >/dev/null' -l format -x -a '(__diskfuse_values --format)'
complete -c diskfuse -n 'count (__diskfuse_values --type) >/dev/null' -l type -x -a '(__diskfuse_values --type)'
complete -c diskfuse -n '__fish_seen_subcommand_from mount browse' -s o -x -a ro -d 'mount read-only'
