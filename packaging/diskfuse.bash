# Completion for diskfuse. Commands, flags and values come from its own help.

# Prints the names in one section of the help that the other arguments ask for.
_diskfuse_names() {
	diskfuse "${@:2}" --help 2>/dev/null |
		sed -En "/^$1:/,/^[A-Z]/s/^   ([-a-z][-a-zA-Z0-9]*)(, ([-a-zA-Z]+))?.*/\1 \3/p"
}

# Prints the values that a command's help lists for a flag.
_diskfuse_values() {
	diskfuse "$1" --help 2>/dev/null | sed -En "/^   $2 /{s/.*(FORMAT is|TYPE:) //;s/,| or//g;p;}"
}

_diskfuse() {
	local command=${COMP_WORDS[1]} current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} words
	# Bash makes three words of --flag=value.
	[[ $current == = ]] && current=
	[[ $previous == = ]] && previous=${COMP_WORDS[COMP_CWORD - 2]}
	if ((COMP_CWORD == 1)); then
		words="$(_diskfuse_names COMMANDS) $(_diskfuse_names 'GLOBAL OPTIONS')"
	elif [[ $command == help ]]; then
		words=$(_diskfuse_names COMMANDS)
	elif [[ $previous == --format || $previous == --type ]]; then
		words=$(_diskfuse_values "$command" "$previous")
	elif [[ $previous == -o ]]; then
		words=ro
	elif [[ $current == -* ]]; then
		words="$(_diskfuse_names OPTIONS "$command") --help"
	else
		return # to file names
	fi
	mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}
complete -o default -F _diskfuse diskfuse
