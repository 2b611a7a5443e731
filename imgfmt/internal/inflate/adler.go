package inflate

import "encoding/binary"

const (
	sumUnit  = 128  // sums takes whole units, at least one
	sumLimit = 4096 // and no more than this, so that its results fit 32 bits
)

// Adler32 returns the checksum of b. hash/adler32 would take nearly as long as inflating does.
func Adler32(b []byte) uint32 {
	const modulus = 65521
	s1, s2 := uint32(1), uint32(0)
	for len(b) >= sumUnit {
		n := min(len(b)&^(sumUnit-1), sumLimit)
		plain, weighted := sums(b[:n])
		s2 = (s2 + s1*uint32(n) + weighted) % modulus
		s1 = (s1 + plain) % modulus
		b = b[n:]
	}
	for _, v := range b {
		s1 += uint32(v)
		s2 += s1
	}
	return s2%modulus<<16 | s1%modulus
}

// sumsGo returns the sum of b[i] and the sum of b[i]*(len(b)-i). It adds eight bytes at a time,
// in the 16-bit lanes of two words, which one unit cannot overflow.
func sumsGo(b []byte) (plain, weighted uint32) {
	const (
		lowBytes  = 0x00ff_00ff_00ff_00ff
		lowHalves = 0x0000_ffff_0000_ffff
		// Multiplying by one of these leaves a sum of the lanes in the top lane.
		laneSum      = 0x0001_0001_0001_0001
		laneIndexSum = 0x0000_0001_0002_0003
	)
	for ; len(b) >= sumUnit; b = b[sumUnit:] {
		var even, odd, evenRun, oddRun uint64
		for i := 0; i <= sumUnit-16; i += 16 {
			v, w := binary.LittleEndian.Uint64(b[i:i+8]), binary.LittleEndian.Uint64(b[i+8:i+16])
			even += v & lowBytes
			odd += v >> 8 & lowBytes
			evenRun += even
			oddRun += odd
			even += w & lowBytes
			odd += w >> 8 & lowBytes
			evenRun += even
			oddRun += odd
		}
		// The running sums weigh each byte as if it were the first of its word.
		run := evenRun&lowHalves + evenRun>>16&lowHalves + oddRun&lowHalves + oddRun>>16&lowHalves
		excess := 2*((even+odd)*laneIndexSum>>48) + odd*laneSum>>48
		weighted += plain*sumUnit + uint32(8*(run+run>>32)-excess)
		plain += uint32((even + odd) * laneSum >> 48)
	}
	return plain, weighted
}
