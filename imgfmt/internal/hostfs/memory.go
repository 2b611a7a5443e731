package hostfs

import (
	"bytes"
	"errors"
	"math"
	"sync"
)

// Memory is a [File] in memory, for fuzzing and for the simulated disk.
type Memory struct {
	name string
	mu   sync.RWMutex
	data []byte
}

// NewMemory returns a file that owns data.
func NewMemory(name string, data []byte) *Memory { return &Memory{name: name, data: data} }

// Bytes returns a copy of the content.
func (m *Memory) Bytes() []byte {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return bytes.Clone(m.data)
}

func (m *Memory) Size() int64 {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return int64(len(m.data))
}

func (m *Memory) ReadAt(p []byte, off int64) (int, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return bytes.NewReader(m.data).ReadAt(p, off)
}

func (m *Memory) WriteAt(p []byte, off int64) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.grow(off + int64(len(p)))
	return copy(m.data[off:], p), nil
}

func (m *Memory) Truncate(size int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.grow(size)
	m.data = m.data[:size]
	return nil
}

func (m *Memory) grow(size int64) {
	if more := size - int64(len(m.data)); more > 0 {
		m.data = append(m.data, make([]byte, more)...)
	}
}

func (m *Memory) WriteDurably(p []byte, off int64) error {
	_, err := m.WriteAt(p, off)
	return err
}

func (m *Memory) Locate(off int64) Location {
	return Location{Path: m.name, Offset: off, Length: math.MaxInt64 - off}
}

func (m *Memory) Name() string                          { return m.name }
func (m *Memory) NextData(off int64) (start, end int64) { return off, math.MaxInt64 }
func (m *Memory) Borrow(_, _ int64, _ BorrowFunc) error { return errors.ErrUnsupported }
func (m *Memory) Punch(off, length int64) error         { return WriteZeros(m, off, length) }
func (m *Memory) Reserve(_, _ int64) error              { return nil }
func (m *Memory) Sync() error                           { return nil }
func (m *Memory) Close() error                          { return nil }
