# Completion for diskfuse. Commands and flags come from its own help.
_diskfuse() {
	local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} words
	if ((COMP_CWORD == 1)); then
		words="$(diskfuse --help | sed -n '/^COMMANDS:/,/^$/s/^   \([a-z]*\).*/\1/p') --help --version"
	elif [[ $previous == --format ]]; then
		words="vmdk vhd vhdx qcow2 vdi e01 ova split raw"
	elif [[ $previous == --type ]]; then
		words=$(diskfuse create --help | sed -n 's/.*TYPE: //p' | tr -d ,)
	elif [[ $current == -* ]]; then
		words=$(diskfuse "${COMP_WORDS[1]}" --help 2>/dev/null | sed -n 's/^   \(--[a-z0-9-]*\).*/\1/p')
	else
		return # to file names
	fi
	mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}
complete -o default -F _diskfuse diskfuse
