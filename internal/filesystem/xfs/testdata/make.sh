#!/bin/bash
# Makes v4.img.xz and v5.img.xz, and the lists of what the kernel shows once it has
# replayed their logs. Run it as root, in this folder, under a kernel that still
# mounts version 4 and ascii-ci, such as Debian 12's.
set -euo pipefail
work=$(mktemp -d)
mnt=$work/mnt
mkdir "$mnt"
trap 'umount -q "$mnt" || true; rm -r "$work"' EXIT

# fill writes every form of directory, fork, link and attribute into a new folder.
fill() (
	mkdir "$mnt/$1" && cd "$mnt/$1"
	mkdir short block leaf node
	long=$(printf '%0200d' 0)
	touch short/Name block/Name{1..12} node/$'\xc4rger'
	perl -e 'link "short/Name", $_ or die for @ARGV' block/Name{13..40} leaf/Name{1..180} node/Name{1..530}
	rm node/Name{20..30}
	seq 2000 >text
	ln text hard
	ln -s text near
	ln -s "$long/$long/$long/$long/${long}0123456789" far
	mknod device c 8 17
	for i in {0..79}; do echo "pwrite -q -S $i $((i * 8192)) 100"; done | xfs_io -f fragmented
	xfs_io -f -c 'falloc 0 20k' -c 'pwrite -q 9k 10' unwritten
	setfattr -n user.short -v value text
	setfattr -n user.remote -v "$(seq 700)" fragmented
	for i in {1..8}; do setfattr -n "user.$i" -v "$long" unwritten; done
	setfacl -m u:1000:r,d:g:100:rx short
)

list() (
	cd "$mnt"
	find . -mindepth 1 -printf '%P\t%y\t%s\t%l\n' | LC_ALL=C sort | while IFS=$'\t' read -r path type size value; do
		case $type/$size in
		f/0 | [^fl]/*) value=- ;;
		f/*) value=$(sha256sum <"$path") value=${value%% *} ;;
		esac
		printf '%s\t%s\t%s\t%s\n' "$path" "$type" "$size" "$value"
	done
)

make() {
	name=$1 image=$work/$1.img
	shift
	truncate -s 16M "$image"
	mkfs.xfs -q --unsupported -d agcount=1 "$@" "$image"
	mount -o loop "$image" "$mnt"
	fill old
	mkdir "$mnt/doomed" && touch "$mnt"/doomed/{1..130}
	umount "$mnt"
	mount -o loop "$image" "$mnt"
	rm -r "$mnt/doomed" "$mnt"/old/leaf/Name{1..50}
	sync
	fill new
	sync
	xfs_io -x -c 'shutdown -f' "$mnt"
	umount "$mnt"
	xz <"$image" >"$name.img.xz"
	mount -o loop "$image" "$mnt"
	list | xz >"$name.list.xz"
	umount "$mnt"
}

make v4 -m crc=0 -b size=512 -n ftype=0,version=ci
make v5 -b size=1024
