#!/bin/bash
# Makes arrays.tar with Linux's own MD driver. Run it as root in a throwaway
# virtual machine that has mdadm and perl, then pack the result with
# zstd -12 --long=25.
#
# Each array is a folder of members, named by their roles, and a file "sha256"
# with what the kernel read from the array.
set -e
out=$PWD
modprobe -a loop linear raid0 raid1 raid10 raid456
work=$(mktemp -d); cd "$work"; mkdir arrays
for word in old new; do
	perl -e 'printf "%s %07d%s", $ARGV[0], $_, "\0" x 501 for 0..8191' $word >$word
done
md=/dev/md0 sys=/sys/block/md0/md

# members NAME KIB...
members() {
	name=$1 loops=(); shift; mkdir "arrays/$name"; echo "$name"
	for kib; do
		truncate -s "${kib}K" "arrays/$name/${#loops[@]}"
		loops+=("$(losetup -f --show "arrays/$name/${#loops[@]}")")
	done
}
# create COUNT MDADM-FLAGS...
create() {
	local count=$1; shift
	mdadm -q --create $md --run --assume-clean --homehost=host --name="$name" -n "$count" "$@" "${loops[@]:0:count}"
}
fill() { dd if="$1" of=$md bs="$(blockdev --getsize64 $md)" count=1 conv=fsync status=none; }
record() { sha256sum <$md | cut -c-64 >"arrays/$name/sha256"; }
stop() { mdadm -q --stop $md; }
finish() { record; stop; losetup -d "${loops[@]}"; }
# crash keeps the members as they are while the array runs.
crash() { sync; cp -r "arrays/$name" running; stop; losetup -d "${loops[@]}"; rm -r "arrays/$name"; mv running "arrays/$name"; }
# plain NAME COUNT MDADM-FLAGS...
plain() {
	local count=$2 sizes=()
	while ((${#sizes[@]} < count)); do sizes+=(368); done
	members "$1" "${sizes[@]}"; shift 2; create "$count" "$@"; fill old; finish
}
small=(--data-offset=64K -c 16)

# Member 0 misses the last writes.
for shape in 1:1.0 1:0.90 5:1.0 5:0.90; do
	chunk=(); [[ $shape == 5* ]] && chunk=(-c 16)
	members "stale-raid${shape/:/-}" 368 368 368; create 3 -l "${shape%:*}" -e "${shape#*:}" "${chunk[@]}"; fill old
	mdadm -q $md --fail "${loops[0]}"; fill new; finish
done

# Member 3 takes the place of member 0, and is stopped on the way.
members rebuilding 368 368 368 368; create 3 -l 5 "${small[@]}"; fill old
mdadm -q $md --fail "${loops[0]}" --remove "${loops[0]}"; fill new
echo 128 >$sys/sync_max; mdadm -q $md --add "${loops[3]}"; sleep 3; finish

members spare 368 368 368; create 2 -l 1 --data-offset=64K; fill old; mdadm -q $md --add "${loops[2]}"; finish

members reshaping 368 368 368 368; create 3 -l 5 "${small[@]}"; fill old; mdadm -q $md --add "${loops[3]}"
echo frozen >$sys/sync_action; echo 4 >$sys/raid_disks; echo 128 >$sys/sync_max; echo reshape >$sys/sync_action; sleep 3; finish

members dirty 368 368 368; create 3 -l 5 "${small[@]}"; echo 0 >$sys/safe_mode_delay; fill old; record; crash

# Member 0 lists 8 sectors as bad, which the next writes then pass by.
members bad-blocks 2400 2400; create 2 -l 1 --size=256K; fill old
member=$sys/dev-${loops[0]#/dev/}
echo write_error >"$member/state"; echo "$(($(cat "$member/offset") + 16)) 8" >"$member/unacknowledged_bad_blocks"
fill new; finish

# A partition table on the array shows through on each member.
members partitioned 1200 1200; create 2 -l 1 -e 1.0; fill old
echo 64,1024 | sfdisk -q --no-reread --no-tell-kernel $md; finish

# The kernel knows shapes that this mdadm cannot ask for.
# rewrite VERSION SUPERBLOCK-AT CHECKSUM-AT FIELD-AT HEX stops the array, changes a field and starts it again.
rewrite() {
	stop
	perl -e '($version, $at, $checksum, $field, $value) = splice @ARGV, 0, 5; for (@ARGV) {
		open F, "+<", $_; sysseek F, $at, 0; sysread F, $sb, 4096;
		substr($sb, $field, 4) = pack "V", hex $value; substr($sb, $checksum, 4) = "\0" x 4;
		$length = $version eq "0.90" ? 4096 : 256 + 2 * unpack "V", substr $sb, 220;
		$sum = 0; $sum += $_ for unpack "V*", substr $sb, 0, $length;
		substr($sb, $checksum, 4) = pack "V", ($sum & 0xffffffff) + ($sum >> 32);
		sysseek F, $at, 0; syswrite F, $sb; close F }' "$@" "${loops[@]}"
	mdadm -q --assemble $md "${loops[@]}"
}
members raid0-0.90 368 368; create 2 -l linear --rounding 16 -e 0.90
rewrite 0.90 $((256 * 1024)) 152 28 0; fill old; finish
for layout in 00202 20201 40201 50201; do
	members "raid10-$layout" 368 368 368 368 368; create 5 -l 10 -p f2 "${small[@]}"
	rewrite 1.2 4096 216 76 $layout; fill old; finish
done

for version in 0.90 1.0 1.1 1.2; do
	offset=(); [[ $version == 1.[12] ]] && offset=(--data-offset=64K)
	plain "raid1-$version" 2 -l 1 -e $version "${offset[@]}"
	plain "raid5-$version" 3 -l 5 -e $version -c 16 "${offset[@]}"
done
plain raid0 3 -l 0 "${small[@]}"
plain raid10-0.90 4 -l 10 -e 0.90 -c 16
plain raid4 3 -l 4 "${small[@]}"
for layout in original alternate; do
	members "raid0-$layout" 400 176 520 400 290
	create 5 -l 0 -p $layout "${small[@]}"; fill old; finish
done
members linear 200 330 270; create 3 -l linear --rounding 16 --data-offset=64K; fill old; finish
for layout in la ra ls rs parity-first parity-last; do
	plain "raid5-$layout" 4 -l 5 -p $layout "${small[@]}"
done
for layout in la ra ls rs parity-first parity-last ddf-zero-restart ddf-N-restart ddf-N-continue \
	{left,right}-{a,}symmetric-6 parity-first-6; do
	plain "raid6-$layout" 5 -l 6 -p $layout "${small[@]}"
done
for shape in n2:4 n2:3 n3:4 f2:2 f2:3 f3:4 o2:3 o3:4; do
	plain "raid10-${shape/:/-of}" "${shape#*:}" -l 10 -p "${shape%:*}" "${small[@]}"
done

# This one is left empty, for tests to put other volumes in.
members roomy 2400 2400; create 2 -l 1 --data-offset=64K; finish

find arrays -type f -exec fallocate --dig-holes {} \;
tar -S -C arrays --sort=name --owner=0 --group=0 --mtime=@0 -cf "$out/arrays.tar" .
