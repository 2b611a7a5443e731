package ntfs

// sparseLCN is the place of a run that has no clusters.
const sparseLCN = -1

// run is the clusters of a value from vcn up to end, which lie together at lcn.
type run struct{ vcn, end, lcn int64 }

func (r run) sparse() bool { return r.lcn == sparseLCN }

// decodeRuns decodes the mapping pairs of a piece, and reports whether they cover
// just its clusters and lie on the volume. A pair is a byte with the sizes of two
// numbers, a count of clusters, and their distance from the last that were stored.
// A hole has no distance.
func (g *geometry) decodeRuns(a attribute) ([]run, bool) {
	const usualPairBytes = 4
	pairs := a[le.Uint16(a[pieceRunsOffset:]):]
	runs := make([]run, 0, len(pairs)/usualPairBytes)
	maxVCN, clusters := int64(maxBytes)>>g.clusterShift, g.volumeBytes>>g.clusterShift
	vcn, lcn := a.firstVCN(), int64(0)
	if vcn < 0 {
		return nil, false
	}
	for len(pairs) > 0 && pairs[0] != 0 {
		countBytes, distanceBytes := int(pairs[0]&0xf), int(pairs[0]>>4)
		if countBytes > 8 || distanceBytes > 8 || 1+countBytes+distanceBytes > len(pairs) {
			return nil, false
		}
		count := signed(pairs[1:][:countBytes])
		if count <= 0 || count > maxVCN-vcn {
			return nil, false
		}
		r := run{vcn, vcn + count, sparseLCN}
		if distanceBytes > 0 {
			if lcn += signed(pairs[1+countBytes:][:distanceBytes]); lcn < 0 || lcn > clusters-count {
				return nil, false
			}
			r.lcn = lcn
		}
		runs = append(runs, r)
		vcn, pairs = r.end, pairs[1+countBytes+distanceBytes:]
	}
	// A value of one piece need not state its last cluster.
	last := a.int64At(pieceLastVCN)
	return runs, last == vcn-1 || last == 0
}

// signed decodes a little-endian number of up to 8 bytes.
func signed(b []byte) (n int64) {
	if len(b) == 0 {
		return 0
	}
	n = int64(int8(b[len(b)-1]))
	for i := len(b) - 2; i >= 0; i-- {
		n = n<<8 | int64(b[i])
	}
	return n
}
