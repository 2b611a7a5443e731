# make dist sets ARCH, VERSION and DIST.
name: diskfuse
arch: ${ARCH}
platform: linux
version: ${VERSION}
version_schema: none
section: utils
priority: optional
maintainer: The diskfuse authors
homepage: https://github.com/diskfuse/diskfuse
license: MIT
description: |-
  Get at the files and disks in virtual machines and evidence images
  diskfuse reads the guest's files in VMDK, VHD, VHDX, qcow2, VDI, E01 and OVA
  images with no root, and shows each disk as one raw file through FUSE.
recommends:
  - fuse3
contents:
  - src: ${DIST}/diskfuse-linux-${ARCH}
    dst: /usr/bin/diskfuse
    expand: true
    file_info:
      mode: 0755
  - src: ../bin/diskfuse
    dst: /usr/sbin/mount.diskfuse
    type: symlink
  - src: ../bin/diskfuse
    dst: /usr/sbin/mount.fuse.diskfuse
    type: symlink
  - src: ${DIST}/diskfuse.1.gz
    dst: /usr/share/man/man1/diskfuse.1.gz
    expand: true
  - src: packaging/diskfuse.bash
    dst: /usr/share/bash-completion/completions/diskfuse
  - src: packaging/diskfuse.fish
    dst: /usr/share/fish/vendor_completions.d/diskfuse.fish
  - src: packaging/diskfuse.zsh
    dst: /usr/share/zsh/vendor-completions/_diskfuse
    packager: deb
  - src: packaging/diskfuse.zsh
    dst: /usr/share/zsh/site-functions/_diskfuse
    packager: rpm
  - src: LICENSE
    dst: /usr/share/doc/diskfuse/copyright
    packager: deb
  - src: LICENSE
    dst: /usr/share/licenses/diskfuse/LICENSE
    packager: rpm
