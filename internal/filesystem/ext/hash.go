package ext

import "math/bits"

// The versions of the hash. Each took a name's bytes as signed or not, as its
// machine's C compiler did, and so has an unsigned twin.
const (
	hashLegacy = iota
	hashHalfMD4
	hashTEA
	hashLegacyUnsigned
	hashHalfMD4Unsigned
	hashTEAUnsigned
)

// endOfFolderHash marks the end of a listing, so no name has it.
const endOfFolderHash = 0xfffffffe

// nameHash orders a folder's index by major, which is even.
type nameHash struct{ major, minor uint32 }

// hashName reports false for an unknown version.
func (s *superblock) hashName(version uint8, name string) (hash nameHash, ok bool) {
	text := hashedText{name, version < hashLegacyUnsigned && s.Flags&flagUnsignedHash == 0}
	state := s.HashSeed
	if state == [4]uint32{} {
		state = [4]uint32{0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476}
	}
	var words [8]uint32
	switch version {
	case hashLegacy, hashLegacyUnsigned:
		hash.major = legacyHash(text)
	case hashHalfMD4, hashHalfMD4Unsigned:
		for text.take(words[:]) {
			mixHalfMD4(&state, &words)
		}
		hash = nameHash{state[1], state[2]}
	case hashTEA, hashTEAUnsigned:
		for text.take(words[:4]) {
			mixTEA(&state, &words)
		}
		hash = nameHash{state[0], state[1]}
	default:
		return hash, false
	}
	hash.major = min(hash.major&^1, endOfFolderHash-2)
	return hash, true
}

// hashedText is what is left to hash of a name.
type hashedText struct {
	rest   string
	signed bool
}

func (t *hashedText) at(i int) uint32 {
	if t.signed {
		return uint32(int8(t.rest[i]))
	}
	return uint32(t.rest[i])
}

// take packs the next bytes into words, padded with the length that was left.
// It reports whether there were any.
func (t *hashedText) take(words []uint32) bool {
	for i := range words {
		words[i] = uint32(len(t.rest)) | uint32(len(t.rest))<<8
		words[i] |= words[i] << 16
	}
	taken := min(len(t.rest), 4*len(words))
	for i := range taken {
		words[i/4] = words[i/4]<<8 + t.at(i)
	}
	t.rest = t.rest[taken:]
	return taken > 0
}

func legacyHash(text hashedText) uint32 {
	current, previous := uint32(0x12a3fe2d), uint32(0x37abe8f9)
	for i := range len(text.rest) {
		current, previous = previous+(current^text.at(i)*7152373), current
		if current >= 1<<31 {
			current -= 1<<31 - 1
		}
	}
	return current << 1
}

// halfMD4Rounds are MD4's three rounds, over 8 words in place of 16.
var halfMD4Rounds = [3]struct {
	constant  uint32
	words     [8]uint8
	rotations [4]int
}{
	{0, [8]uint8{0, 1, 2, 3, 4, 5, 6, 7}, [4]int{3, 7, 11, 19}},
	{0x5a827999, [8]uint8{1, 3, 5, 7, 0, 2, 4, 6}, [4]int{3, 5, 9, 13}},
	{0x6ed9eba1, [8]uint8{3, 7, 2, 6, 1, 5, 0, 4}, [4]int{3, 9, 11, 15}},
}

func mixHalfMD4(state *[4]uint32, words *[8]uint32) {
	a, b, c, d := state[0], state[1], state[2], state[3]
	for number := range halfMD4Rounds {
		round := &halfMD4Rounds[number]
		for step, word := range round.words {
			mixed := [3]uint32{b&c | ^b&d, b&c | b&d | c&d, b ^ c ^ d}[number]
			a, b, c, d = d, bits.RotateLeft32(a+mixed+words[word]+round.constant, round.rotations[step%4]), b, c
		}
	}
	*state = [4]uint32{state[0] + a, state[1] + b, state[2] + c, state[3] + d}
}

// mixTEA adds 16 cycles of the Tiny Encryption Algorithm, with four words as the key.
func mixTEA(state *[4]uint32, key *[8]uint32) {
	const delta = 0x9e3779b9
	left, right := state[0], state[1]
	for cycle := range uint32(16) {
		sum := (cycle + 1) * delta
		left += (right<<4 + key[0]) ^ (right + sum) ^ (right>>5 + key[1])
		right += (left<<4 + key[2]) ^ (left + sum) ^ (left>>5 + key[3])
	}
	state[0] += left
	state[1] += right
}
