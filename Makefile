PREFIX ?= /usr/local
# mount(8) looks for its helpers in /sbin only, so a system-wide install puts one there.
SBINDIR ?= $(if $(DESTDIR)$(filter-out /usr /usr/local,$(PREFIX)),$(PREFIX)/sbin,/sbin)
DIST ?= dist
FUZZTIME ?= 2m
CRASHSTATES ?= 1000000
CRASHSEED ?= $(shell date +%s)
BENCHFLAGS ?= -docs docs

# The latest tag, or 0.0.0, with the commits since: a form that dpkg and rpm both order.
VERSION ?= $(shell scripts/version)
# The tag leaves out a Markdown renderer that nothing uses, but that would slow every start.
GO_BUILD = CGO_ENABLED=0 go build -trimpath -tags urfave_cli_no_docs -ldflags '-s -w -X main.version=$(VERSION)'
GOLANGCI_LINT = go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
NFPM = go run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

# Debian packages. The tests judge diskfuse by these tools.
BENCH_PACKAGES = fuse3 e2fsprogs fio qemu-utils qemu-system-common libvmdk-utils libvhdi-utils \
	ewf-tools dislocker fuse2fs 7zip time
TEST_PACKAGES = fuse3 fdisk e2fsprogs gcc libc6-dev git fio qemu-utils 7zip xz-utils util-linux mount gdisk lvm2 \
	sleuthkit xfsprogs btrfs-progs ntfs-3g exfat-fuse exfatprogs dosfstools mtools cryptsetup-bin \
	f2fs-tools squashfs-tools genisoimage erofs-utils apfsprogs rpm groff-base \
	attr acl libarchive-tools dislocker ewf-tools wimtools libvshadow-utils make zsh fish

# An ordinary user's PATH lacks mkfs and sfdisk.
export PATH := $(PATH):/usr/sbin:/sbin

.PHONY: build demo test lint fuzz soak bench dist install uninstall clean

build:
	$(GO_BUILD) -o bin/diskfuse ./cmd/diskfuse

demo: build
	@scripts/demo bin/diskfuse

# No result is cached, since Go cannot see what the built binary and the outside tools
# depend on. The race detector allocates, so the tests of allocation run again without it.
# It is also too slow for the crash simulation of VHDX.
test:
	@scripts/need $(TEST_PACKAGES)
	go test -count=1 -race -timeout 70m ./...
	go test -run Alloc ./imgfmt/...
	go test -run '^Test(PowerCuts|HostFailures)/vhdx' ./imgfmt

lint:
	@unformatted=$$(gofmt -l .) && [ -z "$$unformatted" ] || { echo "gofmt would change: $$unformatted"; exit 1; }
	go vet ./...
	GOARCH=arm64 go vet ./...
	$(GOLANGCI_LINT) run ./...

fuzz:
	@scripts/fuzz $(FUZZTIME)

soak:
	go test ./imgfmt -count=1 -timeout 0 -v -run '^TestPowerCuts(During.*)?$$' -crash-states $(CRASHSTATES) -crash-seed $(CRASHSEED)

bench: build
	@scripts/need $(BENCH_PACKAGES)
	go run ./bench -diskfuse bin/diskfuse $(BENCHFLAGS)

dist:
	mkdir -p '$(DIST)'
	rm -f '$(DIST)'/diskfuse* '$(DIST)'/SHA256SUMS
	gzip -9n < packaging/diskfuse.1 > '$(DIST)/diskfuse.1.gz'
	set -e; for arch in amd64 arm64; do \
		GOOS=linux GOARCH=$$arch $(GO_BUILD) -o '$(DIST)'/diskfuse-linux-$$arch ./cmd/diskfuse; \
		for packager in deb rpm; do \
			ARCH=$$arch VERSION='$(VERSION)' DIST='$(DIST)' \
				$(NFPM) package -f packaging/nfpm.yaml -p $$packager -t '$(DIST)'; \
		done; \
	done
	rm '$(DIST)/diskfuse.1.gz'
	cd '$(DIST)' && sha256sum diskfuse* > SHA256SUMS

SHARE = $(DESTDIR)$(PREFIX)/share

install: build
	install -Dm755 bin/diskfuse '$(DESTDIR)$(PREFIX)/bin/diskfuse'
	install -Dm644 packaging/diskfuse.1 '$(SHARE)/man/man1/diskfuse.1'
	install -Dm644 packaging/diskfuse.bash '$(SHARE)/bash-completion/completions/diskfuse'
	install -Dm644 packaging/diskfuse.zsh '$(SHARE)/zsh/site-functions/_diskfuse'
	install -Dm644 packaging/diskfuse.fish '$(SHARE)/fish/vendor_completions.d/diskfuse.fish'
	install -d '$(DESTDIR)$(SBINDIR)'
	ln -sf '$(PREFIX)/bin/diskfuse' '$(DESTDIR)$(SBINDIR)/mount.diskfuse'
	ln -sf '$(PREFIX)/bin/diskfuse' '$(DESTDIR)$(SBINDIR)/mount.fuse.diskfuse'

uninstall:
	rm -f '$(DESTDIR)$(PREFIX)/bin/diskfuse' '$(DESTDIR)$(SBINDIR)/mount.diskfuse' \
		'$(DESTDIR)$(SBINDIR)/mount.fuse.diskfuse' '$(SHARE)/man/man1/diskfuse.1' \
		'$(SHARE)/bash-completion/completions/diskfuse' '$(SHARE)/zsh/site-functions/_diskfuse' \
		'$(SHARE)/fish/vendor_completions.d/diskfuse.fish'

clean:
	rm -rf bin dist
