package vss

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

// In a test's volume, the blocks from 1 up to dataEnd hold data, and the catalog follows them.
const dataEnd = 9

var le = binary.LittleEndian

type descriptor struct {
	Original, ForwardTo, SavedAt int64
	Flags, Sectors               uint32
}

// image is a volume that grows at its end.
type image struct {
	raw     []byte
	entries []byte
}

func encode[T any](value T, size int) []byte {
	raw := make([]byte, size)
	_, _ = binary.Encode(raw, le, value)
	return raw
}

func newImage() *image {
	im := &image{raw: make([]byte, (dataEnd+1)*blockBytes)}
	for block := 1; block < dataEnd; block++ {
		copy(im.block(block), filled(byte(block)))
	}
	return im
}

func filled(b byte) []byte               { return bytes.Repeat([]byte{b}, blockBytes) }
func (im *image) block(block int) []byte { return im.raw[block*blockBytes:][:blockBytes] }

func (im *image) save(content []byte) int64 {
	im.raw = append(im.raw, content...)
	return int64(len(im.raw) - blockBytes)
}

func (im *image) chain(recordType uint32, payload []byte) (first int64) {
	first = int64(len(im.raw))
	for more := true; more; {
		h, n := blockHeader{Signature: signature, Type: recordType, Offset: int64(len(im.raw))}, min(len(payload), payloadBytes)
		if more = len(payload) > n; more {
			h.Next = h.Offset + blockBytes
		}
		block := encode(h, blockBytes)
		copy(block[blockHeaderBytes:], payload[:n])
		im.save(block)
		payload = payload[n:]
	}
	return first
}

// addCopy lists the newest first, as a catalog may.
func (im *image) addCopy(number int) {
	entry := encode(copyEntry{VolumeBytes: dataEnd * blockBytes, StoreID: guid{A: uint32(number)}, Sequence: uint64(number)}, catalogEntryBytes)
	entry[0] = entryCopy
	im.entries = append(entry, im.entries...)
}

func (im *image) addStore(number int, list []descriptor, bitmaps ...byte) {
	s := storeEntry{ID: guid{A: uint32(number)}, BlockListAt: im.chain(typeBlockList, encode(list, len(list)*descriptorBytes))}
	for i, bits := range bitmaps {
		*[]*int64{&s.BitmapAt, &s.PreviousBitmapAt}[i] = im.chain(typeBitmap, []byte{bits})
	}
	entry := encode(s, catalogEntryBytes)
	entry[0] = entryStore
	im.entries = append(im.entries, entry...)
}

func (im *image) finish(storageID uint32) []byte {
	h := volumeHeader{Block: blockHeader{Signature: signature, Type: typeVolumeHeader}, CatalogAt: im.chain(typeCatalog, im.entries), StorageID: guid{A: storageID}}
	copy(im.raw[volumeHeaderAt:], encode(h, 512))
	return im.raw
}

func scan(disks ...[]byte) *volume.Result {
	return volumetest.Scan([]*volume.Kind{Kind}, volume.Options{Shadows: true}, disks...)
}

func data(v *volume.Volume) ([]byte, error) {
	p := make([]byte, (dataEnd-1)*blockBytes)
	return p, rangemap.ReadFull(v, p, blockBytes)
}

func wantData(t *testing.T, v *volume.Volume, want []byte) {
	t.Helper()
	got, err := data(v)
	if err != nil {
		t.Fatal(err)
	}
	testimg.WantSame(t, v.Name, got, want)
}

// history writes and moves blocks at random between three shadow copies, and
// returns what each must show. The stores go to storage, which may be live itself.
func history(seed uint64, live, storage *image) (states [][]byte) {
	random := rand.New(rand.NewPCG(seed, 0))
	for number := 1; number <= 3; number++ {
		state := bytes.Clone(live.raw[blockBytes : dataEnd*blockBytes])
		var list []descriptor
		needed := [dataEnd]bool{false, true, true, true, true, true, true, true, true}
		for range 12 {
			block, other := 1+random.IntN(dataEnd-1), 1+random.IntN(dataEnd-1)
			d := descriptor{Original: int64(block) * blockBytes}
			switch action := random.IntN(4); {
			case action == 0 && !slices.ContainsFunc(list, func(o descriptor) bool { return o.Flags == flagOverlay && o.Original == d.Original }):
				d.Flags, d.Sectors, d.SavedAt = flagOverlay, random.Uint32(), storage.save(filled(0xee))
				for sector := range 32 {
					if d.Sectors>>sector&1 != 0 {
						copy(state[(block-1)*blockBytes+sector*512:][:512], filled(0xee))
					}
				}
				list = append(list, descriptor{d.Original, 0, d.SavedAt, flagOverlay, d.Sectors & 0xffff}, descriptor{d.Original, 1, d.SavedAt, flagOverlay, d.Sectors &^ 0xffff})
				continue
			case !needed[block]:
				d.Flags = flagUnused
			case !needed[other]:
				copy(live.block(other), live.block(block))
				d.Flags, d.ForwardTo, needed[other] = flagForwarder, int64(other)*blockBytes, true
			default:
				d.SavedAt = storage.save(live.block(block))
			}
			list, needed[block] = append(list, d), false
			copy(live.block(block), filled(byte(random.Uint32())))
		}
		live.addCopy(number)
		storage.addStore(number, list)
		states = append(states, state)
	}
	return states
}

func TestEachCopyShowsItsTime(t *testing.T) {
	for seed := range uint64(40) {
		im := newImage()
		states := history(seed, im, im)
		for i, state := range states {
			v := scan(im.finish(0)).Volumes[1+i]
			if wantData(t, v, state); v.Path() != fmt.Sprint("shadows/disk-shadow", i+1) || !v.Past {
				t.Errorf("%s: Past is %v", v.Path(), v.Past)
			}
		}
	}
}

func TestStoresOnAnotherVolume(t *testing.T) {
	live, storage := newImage(), newImage()
	states := history(1, live, storage)
	source, stores := live.finish(7), storage.finish(0)
	for i, state := range states {
		wantData(t, scan(source, stores).Volumes[2+i], state)
	}
	volumetest.WantWarnings(t, scan(source).Warnings, "shadow copy 1 of disk0 disk", `Information\{00000002-0000`, "give the disk")
	volumetest.WantWarnings(t, scan(source, stores, stores).Warnings, "copy 1 appears twice", "copy 2 appears twice", "copy 3 appears twice")
}

// SampleVolume returns a volume with shadow copies, and what the oldest has after its first block.
func SampleVolume() (raw, oldest []byte) {
	im := newImage()
	states := history(2, im, im)
	return im.finish(0), states[0]
}

func TestFreeBlocksAreHolesInTheNewestCopy(t *testing.T) {
	im := newImage()
	for number := 1; number <= 2; number++ {
		im.addCopy(number)
		im.addStore(number, []descriptor{{Original: 8 * blockBytes, ForwardTo: 3 * blockBytes, Flags: flagForwarder}}, 0b011110, 0b111100)
	}
	volumes := scan(im.finish(0)).Volumes
	for i, blocks := range [][]byte{{1, 2, 3, 4, 5, 6, 7, 3}, {1, 0, 3, 0, 5, 6, 7, 3}} {
		var want []byte
		for _, b := range blocks {
			want = append(want, filled(b)...)
		}
		wantData(t, volumes[1+i], want)
	}
}

// The block lists are not read by the scan, so their damage shows only later.
func TestDamagedStoreFailsTheOlderCopies(t *testing.T) {
	for want, damage := range map[string]func(block []byte){
		"damaged or overwritten": func(block []byte) { block[0]++ },
		"in a loop":              func(block []byte) { copy(block[40:48], block[32:]) },
		"not valid":              func(block []byte) { le.PutUint64(block[blockHeaderBytes+16:], maxVolumeBytes) },
	} {
		im := newImage()
		for number := 1; number <= 3; number++ {
			im.addCopy(number)
			im.addStore(number, nil)
		}
		damage(im.block(dataEnd + 2))
		result := scan(im.finish(0))
		volumetest.WantWarnings(t, result.Warnings)
		for i, v := range result.Volumes[1:] {
			if _, err := data(v); (i < 2) != strings.Contains(fmt.Sprint(err), want) {
				t.Errorf("%s, with a store that is %s: %v", v, want, err)
			}
		}
	}
}

func TestLimits(t *testing.T) {
	for over, warnings := range [][]string{nil, {"limit"}} {
		im := newImage()
		im.entries = make([]byte, maxCatalogBlocks*payloadBytes+over)
		volumetest.WantWarnings(t, scan(im.finish(0)).Warnings, warnings...)

		im = newImage()
		for number := range maxCopies + over {
			im.addCopy(number)
		}
		if _, err := readCatalog(volume.WholeSource("", rangemap.Bytes(im.finish(0)))); (err != nil) != (over > 0) {
			t.Errorf("%d copies over the limit: %v", over, err)
		}

		im = newImage()
		im.addStore(1, nil)
		im.entries = bytes.Repeat(im.entries, maxScanEntries/4)
		last := newImage()
		last.entries = bytes.Repeat(im.entries[:catalogEntryBytes], over)
		volumetest.WantWarnings(t, scan(append(slices.Repeat([][]byte{im.finish(0)}, 4), last.finish(0))...).Warnings, warnings...)

		im = newImage()
		im.addCopy(1)
		le.PutUint64(im.entries[8:], uint64(maxVolumeBytes+over))
		im.addStore(1, make([]descriptor, payloadBytes/descriptorBytes+over))
		result := scan(im.finish(0))
		if fault := result.Volumes[1].Fault; (fault != nil) != (over > 0) {
			t.Errorf("%d bytes over the limit: %v", over, fault)
		}
		c, _ := readCatalog(result.Volumes[0])
		if _, err := newStore(c.stores[0], newBudget(payloadBytes/descriptorBytes)).index(); (err != nil) != (over > 0) {
			t.Errorf("%d descriptors over the limit: %v", over, err)
		}
	}
}

// mutable returns a volume, and the offsets of the bytes of its metadata that are in use.
func mutable() (raw []byte, offsets []int) {
	im := newImage()
	history(3, im, im)
	im.addCopy(4)
	im.addStore(4, nil, 0x0f, 0x3c)
	raw = im.finish(0)
	for start := 0; start < len(raw); start += 512 {
		if decode[guid](raw[start:]) == signature {
			for i := range len(bytes.TrimRight(raw[start:][:2048], "\x00")) {
				offsets = append(offsets, start+i)
			}
		}
	}
	return raw, offsets
}

func TestMutatedMetadata(t *testing.T) {
	raw, offsets := mutable()
	random, noticed := rand.New(rand.NewPCG(4, 0)), 0
	for range 500 {
		at, flip := offsets[random.IntN(len(offsets))], byte(1)<<random.IntN(8)
		raw[at] ^= flip
		if volumetest.Walk(t, scan(raw)) {
			noticed++
		}
		raw[at] ^= flip
	}
	if noticed == 0 || volumetest.Walk(t, scan(raw)) {
		t.Errorf("%d mutations were noticed, or the sound volume was refused", noticed)
	}
}

func FuzzShadowCopies(f *testing.F) {
	sound, offsets := mutable()
	f.Add([]byte{0, 1, 2, 200, 0, 64})
	f.Fuzz(func(t *testing.T, edits []byte) {
		raw := bytes.Clone(sound)
		for ; len(edits) >= 3; edits = edits[3:] {
			raw[offsets[int(le.Uint16(edits))%len(offsets)]] = edits[2]
		}
		volumetest.Walk(t, scan(raw))
	})
}
