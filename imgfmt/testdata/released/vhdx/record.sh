#!/bin/sh
# record.sh DISKFUSE NEW.zip packs the files named like a VHDX that a binary makes.
set -eu
diskfuse=$(realpath "$1") archive=$(realpath "$2") first=$(realpath "$(dirname "$0")/../first.zip")
dir=$(mktemp -d)
trap '"$diskfuse" unmount "$dir/mnt" 2>/dev/null || true; rm -r "$dir"' EXIT
cd "$dir"
7zz x -bso0 "$first" base.vhdx base.raw

write() {
	raw=$("$diskfuse" mount "$@" mnt)
	printf written | dd of="$raw" bs=1 seek=3 conv=notrunc status=none
	fallocate --punch-hole --offset 128K --length 128K "$raw"
	printf end | dd of="$raw" bs=1 seek=$(($(stat -c %s "$raw") - 3)) conv=notrunc status=none
	"$diskfuse" unmount mnt
}

write --overlay over.vhdx base.vhdx
write --overlay over.avhdx base.vhdx
write --overlay over-raw.vhdx base.raw
for type in fixed dynamic; do
	if "$diskfuse" create --type $type $type.vhdx 1M; then
		write --rw $type.vhdx
	fi
done
7zz a -bso0 -mx9 -x'!base.*' "$archive" ./*vhdx
