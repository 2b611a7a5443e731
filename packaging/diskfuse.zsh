#compdef diskfuse
# Commands, flags and values come from diskfuse's own help.

# Offers the names in one section of the help that the other arguments ask for.
_diskfuse_names() {
	local -a found=(${(f)"$(diskfuse ${@:2} --help 2>/dev/null |
		sed -En "/^$1:/,/^[A-Z]/s/^   ([-a-z][-a-zA-Z0-9]*)(, ([-a-zA-Z]+))?.*  (.*)/\1:\4\n\3:\4/p" | sed '/^:/d')"})
	[[ $1 == OPTIONS ]] && found+=('--help:show help')
	_describe ${(L)1} found
}

local flag=$words[CURRENT-1]
if [[ $PREFIX == --*=* ]]; then
	flag=${PREFIX%%=*}
	compset -P 1 '*='
fi
if (( CURRENT == 2 )) && [[ $PREFIX == -* ]]; then
	_diskfuse_names 'GLOBAL OPTIONS'
elif (( CURRENT == 2 )) || [[ $words[2] == help ]]; then
	_diskfuse_names COMMANDS
elif [[ $flag == (--format|--type) ]]; then
	compadd $(diskfuse $words[2] --help 2>/dev/null | sed -En "/^   $flag /{s/.*(FORMAT is|TYPE:) //;s/,| or//g;p;}")
elif [[ $flag == -o ]]; then
	compadd ro
elif [[ $PREFIX == -* ]]; then
	_diskfuse_names OPTIONS $words[2]
else
	_files
fi
