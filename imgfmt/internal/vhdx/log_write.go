package vhdx

import (
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	// maxEntryUpdates is how many descriptors fit in an entry's first sector,
	// which is the only one that qemu reads them from.
	maxEntryUpdates = (logSectorBytes - entryHeaderBytes) / descriptorBytes
	maxEntryBytes   = (1 + maxEntryUpdates) * logSectorBytes
)

// flushLog replays a pending log into the file, and marks it as empty.
func (s *structure) flushLog() error {
	if err := s.renew(); err != nil || !s.header.logPending() {
		return err
	}
	if err := s.file.writeBack(); err != nil {
		return err
	}
	h := s.header
	h.LogGUID = guid{}
	return s.writeBothHeaders(h)
}

// logSectorsOf cuts data, which is whole log sectors at off, into one write for each.
func logSectorsOf(off int64, data []byte) (sectors []layer.Write) {
	for sector := range slices.Chunk(data, logSectorBytes) {
		sectors, off = append(sectors, layer.Write{Offset: off, Data: sector}), off+logSectorBytes
	}
	return sectors
}

// writeThroughLog makes all earlier writes durable, and then these, of one log
// sector each. A crash leaves some number of the first of them, and all or none
// if there are at most maxEntryUpdates.
func (s *structure) writeThroughLog(sectors []layer.Write) error {
	if err := s.flushLog(); err != nil {
		return err
	}
	for batch := range slices.Chunk(sectors, maxEntryUpdates) {
		if err := s.transact(batch); err != nil {
			return err
		}
	}
	return nil
}

// transact makes the changes of one log entry:
//
//  1. The entry, under a new LogGuid, becomes durable with all earlier writes.
//  2. A header names that LogGuid. From here on, a crash is mended by a replay.
//  3. The sectors become durable in their places.
//  4. A header says that the log is empty.
//
// So no reader ever meets a torn entry, or a named log without one, both of which
// some take for corruption. Between commits the file is clean, and programs that
// cannot replay a log read it rightly.
func (s *structure) transact(sectors []layer.Write) error {
	clean, pending := s.header, s.header
	pending.LogGUID = newGUID()
	entry := encodeEntry(pending.LogGUID, s.header.SequenceNumber+1, s.file.Size(), sectors)
	if err := s.writeAndSync(layer.Write{Offset: s.header.log().Start, Data: entry}); err != nil {
		return err
	}
	if err := s.writeHeader(pending); err != nil {
		return err
	}
	if err := s.writeAndSync(sectors...); err != nil {
		return err
	}
	if err := s.writeHeader(clean); err != nil {
		return err
	}
	return s.repeatHeader()
}

func (s *structure) writeAndSync(writes ...layer.Write) error {
	for _, w := range writes {
		if _, err := s.file.WriteAt(w.Data, w.Offset); err != nil {
			return err
		}
	}
	return s.file.Sync()
}

// encodeEntry returns an entry for the start of the log that is its own tail.
func encodeEntry(log guid, sequence uint64, fileBytes int64, sectors []layer.Write) []byte {
	length, size := (1+len(sectors))*logSectorBytes, uint64(fileBytes/mib*mib)
	b := encode(entryHeader{
		Signature: [4]byte([]byte(entrySignature)), EntryLength: uint32(length), SequenceNumber: sequence,
		DescriptorCount: uint32(len(sectors)), LogGUID: log, FlushedFileOffset: size, LastFileOffset: size,
	}, length)
	const trailer = logSectorBytes - 4
	for i, w := range sectors {
		copy(b[entryHeaderBytes+i*descriptorBytes:], encode(descriptor{
			Signature: [4]byte([]byte(dataDescriptorSignature)), LeadingBytes: [8]byte(w.Data), TrailingBytes: [4]byte(w.Data[trailer:]),
			FileOffset: uint64(w.Offset), SequenceNumber: sequence,
		}, 0))
		data := b[(1+i)*logSectorBytes:][:logSectorBytes]
		copy(data, w.Data)
		copy(data, dataSectorSignature)
		le.PutUint32(data[4:], uint32(sequence>>32))
		le.PutUint32(data[trailer:], uint32(sequence))
	}
	return sealed(b)
}
