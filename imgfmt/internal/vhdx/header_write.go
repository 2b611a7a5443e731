package vhdx

// nextHeader returns h as the successor of the current header, and its place,
// which is that of the other one.
func (s *structure) nextHeader(h header) (next header, at int64) {
	h.SequenceNumber = s.header.SequenceNumber + 1
	return h, 2*headerOffset + copyDistance - s.headerAt
}

func (h *header) encode() []byte { return sealed(encode(h, headerBytes)) }

// writeHeader durably makes h the current header. The present one must be
// durable, since it is all that a torn write leaves.
func (s *structure) writeHeader(h header) error {
	h, at := s.nextHeader(h)
	if err := s.file.WriteDurably(h.encode(), at); err != nil {
		return err
	}
	s.header, s.headerAt = h, at
	return nil
}

// repeatHeader brings the other header up to date, and does not wait for the disk.
func (s *structure) repeatHeader() error {
	h, at := s.nextHeader(s.header)
	if _, err := s.file.WriteAt(h.encode(), at); err != nil {
		return err
	}
	s.header, s.headerAt = h, at
	return nil
}

// writeBothHeaders durably puts h in each header in turn. The first time, it
// gives the file a new FileWriteGuid.
func (s *structure) writeBothHeaders(h header) error {
	if !s.renewed {
		h.FileWriteGUID = newGUID()
	}
	if err := s.file.Sync(); err != nil {
		return err
	}
	for range 2 {
		if err := s.writeHeader(h); err != nil {
			return err
		}
	}
	s.renewed = true
	return nil
}

// renew must come before any other change to the file.
func (s *structure) renew() error {
	if s.renewed {
		return nil
	}
	return s.writeBothHeaders(s.header)
}

// restoreHeader cannot copy the sound header, as the two must differ in number.
func (s *structure) restoreHeader(replica) error { return s.writeBothHeaders(s.header) }

func (s *structure) restoreRegionTable(table replica) error {
	return s.writeThroughLog(logSectorsOf(table.offset, table.data))
}
