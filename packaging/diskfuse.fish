# Completion for diskfuse. Commands and flags come from its own help.
function __diskfuse_commands
    diskfuse --help | sed -n '/^COMMANDS:/,/^$/s/^   \([a-z]*\).*   *\(.*\)/\1\t\2/p'
end

function __diskfuse_flags
    diskfuse (commandline -opc)[2] --help 2>/dev/null | sed -n 's/^   \(--[a-z0-9-]*\).*   *\(.*\)/\1\t\2/p'
end

complete -c diskfuse -n __fish_use_subcommand -f -a '(__diskfuse_commands)'
complete -c diskfuse -n 'not __fish_use_subcommand; and string match -q -- "-*" (commandline -ct)' -a '(__diskfuse_flags)'
complete -c diskfuse -n 'not __fish_seen_subcommand_from create unmount; and not __fish_use_subcommand' -l format -x -a 'vmdk vhd vhdx qcow2 vdi e01 ova split raw'
complete -c diskfuse -n '__fish_seen_subcommand_from create' -l type -x -a '(diskfuse create --help | sed -n "s/.*TYPE: //p" | string split ", ")'
