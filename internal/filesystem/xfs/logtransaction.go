package xfs

import (
	"errors"
	"slices"
)

// An operation carries one region of a transaction, or a piece of one.
const (
	operationTransactionAt = 0
	operationLengthAt      = 4
	operationFlagsAt       = 9
	operationHeaderBytes   = 12

	operationStart        = 0x01
	operationCommit       = 0x02
	operationContinues    = 0x04 // its region goes on in the next record
	operationWasContinued = 0x08
	operationUnmount      = 0x20
)

const (
	transactionMagic = 0x5452414e

	// An item's first region is its format, which starts with these fields.
	itemTypeAt      = 0
	itemRegionsAt   = 2
	itemHeaderBytes = 4
)

var errBadTransaction = errors.New("it has a broken transaction")

// transaction is changes that are made together or not at all.
type transaction struct {
	// lsn is that of the record in which the transaction starts.
	lsn     lsn
	regions [][]byte
}

// logItem is one change: a format, and the regions that it describes.
type logItem struct {
	format  []byte
	regions [][]byte
}

func (item logItem) kind() uint16 { return le.Uint16(item.format[itemTypeAt:]) }

// walkTransactions calls commit for each whole transaction, in the order of their commits.
func (l *logRing) walkTransactions(active activeLog, commit func(lsn, []logItem) error) error {
	open := map[uint32]*transaction{}
	for at := active.tail; at < active.head; {
		r, err := l.record(at)
		switch {
		case err != nil:
			return err
		case r.isUnmount():
		case be.Uint32(r.header[recordFormatAt:]) != formatLittleEndian:
			return errors.New("a big-endian machine wrote it")
		case uuid(r.header[recordUUIDAt:]) != l.uuid:
			return errors.New("it has a record of another file system")
		default:
			if err := addOperations(open, r, l.lsn(at), commit); err != nil {
				return err
			}
		}
		at = r.end
	}
	return nil
}

func addOperations(open map[uint32]*transaction, r *record, recordLSN lsn, commit func(lsn, []logItem) error) error {
	rest := r.payload
	for range r.operations {
		if len(rest) < operationHeaderBytes || int64(be.Uint32(rest[operationLengthAt:])) > int64(len(rest)-operationHeaderBytes) {
			return errors.New("it has an operation that runs past its record")
		}
		id, flags := be.Uint32(rest[operationTransactionAt:]), rest[operationFlagsAt]
		region := slices.Clip(rest[operationHeaderBytes:][:be.Uint32(rest[operationLengthAt:])])
		rest = rest[operationHeaderBytes+len(region):]
		switch t := open[id]; {
		case flags&operationStart != 0:
			open[id] = &transaction{lsn: recordLSN}
		case t == nil: // it started before the tail, so it is in place already
		case flags&operationCommit != 0:
			delete(open, id)
			items, err := t.items()
			if err == nil {
				err = commit(t.lsn, items)
			}
			if err != nil {
				return err
			}
		case flags&operationWasContinued != 0 && len(t.regions) > 0:
			last := &t.regions[len(t.regions)-1]
			*last = append(*last, region...)
		case len(region) > 0 || flags&operationContinues != 0:
			t.regions = append(t.regions, region)
		}
	}
	return nil
}

func (t *transaction) items() (items []logItem, err error) {
	if len(t.regions) == 0 {
		return nil, nil
	}
	if header := t.regions[0]; len(header) < 4 || le.Uint32(header) != transactionMagic {
		return nil, errBadTransaction
	}
	for rest := t.regions[1:]; len(rest) > 0; {
		if len(rest[0]) < itemHeaderBytes {
			return nil, errBadTransaction
		}
		count := int(le.Uint16(rest[0][itemRegionsAt:]))
		if count == 0 || count > len(rest) {
			return nil, errBadTransaction
		}
		items, rest = append(items, logItem{rest[0], rest[1:count]}), rest[count:]
	}
	return items, nil
}
