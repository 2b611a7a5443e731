#!/bin/bash
# Makes groups.tar with LVM and Linux's device mapper. Run it as root in a
# throwaway virtual machine that has lvm2 and perl, then pack the result with
# zstd -12 --long=25.
#
# Each group is a folder of physical volumes, named 0, 1 and so on, and a file
# "sha256" with what the kernel read from each logical volume.
set -e
out=$PWD
modprobe -a loop dm-thin-pool dm-snapshot dm-mirror dm-raid dm-zero raid0
work=$(mktemp -d); cd "$work"; mkdir groups
for word in old new own; do
	perl -e 'printf "%s %07d%s", $ARGV[0], $_, "\0" x 501 for 0..4095' $word >$word
done

# group NAME MIB...
group() {
	name=$1 pv=(); shift; mkdir "groups/$name"; echo "$name"
	for mib; do
		truncate -s "${mib}M" "groups/$name/${#pv[@]}"
		pv+=("$(losetup -f --show "groups/$name/${#pv[@]}")")
	done
	rm -rf /dev/vg
	vgcreate -qq -s 128k --metadatasize 120k --dataalignment 128k vg "${pv[@]}"
}
create() { lvcreate -qq -y -n "$@"; }
# put LV WORD FIRST-KIB KIB
put() { dd if="$2" of="/dev/mapper/vg-$1" bs=1M iflag=count_bytes oflag=seek_bytes seek="$3K" count="$4K" conv=fsync status=none; }
# scatter LV STEP-KIB COUNT writes one sector at each step, out of order.
scatter() {
	perl -e '($lv, $step, $count) = @ARGV; open F, "+<", "/dev/mapper/vg-$lv" or die;
		for (0..$count-1) { $at = $_ * 7 % $count; sysseek F, $at * $step * 1024, 0; syswrite F, pack "a512", "$lv $at" }' "$@"
	sync
}
record() { for lv; do echo "$lv $(sha256sum <"/dev/mapper/vg-$lv" | cut -c-64)"; done >>"groups/$name/sha256"; }
finish() { vgchange -qq -an vg; losetup -d "${pv[@]}"; }
synced() { for lv; do while dmsetup status "vg-$lv" | grep -Eqv ' ([0-9]+)/\1 '; do sleep 1; done; done; }

group thin 32
create pool -T -L 24m -c 64k --poolmetadatasize 2m --poolmetadataspare n vg
create thin -V 1m -T vg/pool; put thin old 64 512
create snap -s -kn vg/thin; put thin new 100 40; put snap own 400 300
create second -s -kn vg/snap; put second new 0 8; blkdiscard -f -o 128K -l 128K /dev/mapper/vg-second
create wide -V 36m -T vg/pool; scatter wide 128 270
create empty -V 1m -T vg/pool
create base -L 512k vg; put base old 0 512; lvchange -qq -an -pr vg/base
create outer -s --thinpool pool vg/base; lvextend -qq -L 1m vg/outer; put outer own 70 20; put outer new 800 8
create classic -s -L 256k vg/thin; put thin own 200 12
create undone -V 256k -T vg/pool; put undone old 0 256; create undo -s -kn vg/undone; put undone new 0 100
record thin snap second wide empty outer classic
echo "base $(head -c 512K old | sha256sum | cut -c-64)" >>groups/thin/sha256
echo "undone $(sha256sum </dev/mapper/vg-undo | cut -c-64)" >>groups/thin/sha256
exec 3</dev/mapper/vg-undone; lvconvert -qq --merge vg/undo; exec 3<&-
finish

group snapshots 12
create origin -L 2560k vg; put origin old 0 512
create full -s -L 128k vg/origin
create fine -s -L 2m -c 4k vg/origin; create coarse -s -L 3m -c 64k vg/origin
scatter origin 8 300; put fine own 100 60; put coarse own 2400 8
create untouched -s -L 128k vg/origin
create sparse --type snapshot -V 1m -L 256k vg; put sparse own 300 20
create undone -L 256k vg; put undone old 0 256; create undo -s -L 256k vg/undone; put undone new 0 100
record origin fine coarse untouched sparse
echo "undone $(sha256sum </dev/mapper/vg-undo | cut -c-64)" >>groups/snapshots/sha256
exec 3</dev/mapper/vg-undone; lvconvert -qq --merge vg/undo; exec 3<&-
sync; cp -r groups/snapshots waiting; dmsetup remove_all; losetup -d "${pv[@]}"
rm -r groups/snapshots; mv waiting groups/snapshots

group mirrors 2 2 2
create logged --type mirror -m 1 -R 64k -L 256k vg "${pv[@]}"
create core --type mirror -m 1 --mirrorlog core -R 64k -L 256k vg "${pv[@]:0:2}"
create raid1 --type raid1 -m 1 -R 64k -L 256k vg "${pv[@]:0:2}"
synced logged core raid1
for lv in logged core raid1; do put $lv old 0 256; record $lv; done
finish

group raid 6 6 6 6 6
levels=(raid0 raid0_meta raid4 raid5 raid5_ra raid5_n raid6 raid6_nc raid10)
for level in "${levels[@]}"; do
	stripes=3; [[ $level == raid10 ]] && stripes=2
	region=(-R 64k); [[ $level == raid0* ]] && region=()
	create "$level" --type "$level" -i $stripes -I 16k "${region[@]}" -L 768k vg
done
for level in "${levels[@]}"; do synced "$level"; put "$level" old 0 768; record "$level"; done
finish

# A reshape has moved the data within the images.
group reshaped 4 4 4
create raid5 --type raid5 -i 2 -I 16k -R 64k -L 1m vg; synced raid5; put raid5 old 0 1024
lvconvert -qq -y --stripesize 32k vg/raid5; sleep 5; synced raid5; record raid5
finish

# The first leg misses the last writes, though its disk is there.
group stale 2 2
create raid1 --type raid1 -m 1 -R 64k -L 256k vg; synced raid1; put raid1 old 0 256
lvchange -qq -an vg/raid1
lvchange -qq -ay --activationmode degraded --devices "${pv[1]}" vg/raid1
put raid1 new 0 256; record raid1
dmsetup remove_all; losetup -d "${pv[@]}"

# The second leg has just been added, and is not yet a copy.
group rebuilding 40 40
create raid1 -L 32m vg "${pv[0]}"; put raid1 old 32000 256; record raid1
echo 1 >/proc/sys/dev/raid/speed_limit_min; echo 1 >/proc/sys/dev/raid/speed_limit_max
lvconvert -qq -y --type raid1 -m 1 vg/raid1; dmsetup status vg-raid1
finish

find groups -type f -exec fallocate --dig-holes {} \;
tar -S -C groups --sort=name --owner=0 --group=0 --mtime=@0 -cf "$out/groups.tar" .
