#compdef diskfuse
# Commands and flags come from diskfuse's own help.
local -a found
if (( CURRENT == 2 )); then
	found=(${(f)"$(diskfuse --help | sed -n '/^COMMANDS:/,/^$/s/^   \([a-z]*\).*   *\(.*\)/\1:\2/p')"})
	_describe command found
elif [[ $words[CURRENT-1] == --format ]]; then
	compadd vmdk vhd vhdx qcow2 vdi e01 ova split raw
elif [[ $words[CURRENT-1] == --type ]]; then
	compadd $(diskfuse create --help | sed -n 's/.*TYPE: //p' | tr -d ,)
elif [[ $PREFIX == -* ]]; then
	found=(${(f)"$(diskfuse $words[2] --help 2>/dev/null | sed -n 's/^   \(--[a-z0-9-]*\).*   *\(.*\)/\1:\2/p')"})
	_describe flag found
else
	_files
fi
