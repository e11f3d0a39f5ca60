package mapped

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"runtime/debug"
	"sync"
)

// Shards is the number of parts that a table has. With more, their own state falls out of the processor's cache.
const Shards = 32

// A Shard is a part of a table, with a lock and a checksum of its own.
//
// A change writes a new cell and then frees the old one, so a process that dies at any
// instruction leaves one of the two whole. The file has the sum of the cells' CRCs as it
// is before the change and as it will be after, and one of those must be right.
type Shard struct {
	table  *Table
	number int

	mu     sync.Mutex
	closed bool
	index  index
	// free has at least one cell of each class that is in use.
	free [noClass][]ref
	used int
	sum  uint32
	buf  []byte
}

// ErrTooLarge is for a key and a value of more than [MaxSize] bytes.
var ErrTooLarge = errors.New("too large for the table of counters")

// Len returns the number of keys.
func (s *Shard) Len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.index.count
}

// Bytes returns the size of the cells in use, and of their index.
func (s *Shard) Bytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(s.used + s.index.bytes())
}

// Get appends key's value to buf. It returns nil if there is none.
func (s *Shard) Get(key string, buf []byte) (value []byte, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, errClosed
	}
	defer s.reportDamage(&err)
	defer catchFault(&err, debug.SetPanicOnFault(true))
	_, r, err := s.find(hashOf(key), key)
	if r == 0 {
		return nil, err
	}
	c, ok := s.read(r)
	if !ok {
		return nil, errNoTable
	}
	return append(buf, c.value()...), nil
}

// Each visits all keys that can be read, in the order of a random hash, until visit returns
// false. Both slices hold only during the call, which must not use the shard.
func (s *Shard) Each(visit func(key, value []byte) bool) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errClosed
	}
	defer s.reportDamage(&err)
	defer catchFault(&err, debug.SetPanicOnFault(true))
	for _, slot := range s.index.slots {
		if slot.ref == 0 {
			continue
		}
		if c, ok := s.read(slot.ref); !ok {
			err = errNoTable
		} else if !visit(c.key(), c.value()) {
			break
		}
	}
	return err
}

func (s *Shard) reportDamage(err *error) {
	if *err != nil {
		s.table.abandon(*err)
		*err = fmt.Errorf("%w: %w", ErrDamaged, *err)
	}
}

// Put stores a value. After [ErrFull] or [ErrTooLarge] nothing has changed, and the caller
// may try a shorter value or call [Shard.Abandon]. After any other error the key has no value.
func (s *Shard) Put(key string, value []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errClosed
	}
	if !s.table.abandoned.Load() {
		err := s.put(key, value)
		if err == nil || errors.Is(err, ErrFull) || errors.Is(err, ErrTooLarge) {
			return err
		}
		s.table.abandon(err)
	}
	_ = s.delete(key) // a cell that cannot be found cannot be read either
	return ErrAbandoned
}

func (s *Shard) put(key string, value []byte) (err error) {
	defer catchFault(&err, debug.SetPanicOnFault(true))
	t, hash := s.table, hashOf(key)
	slot, old, err := s.find(hash, key)
	if err != nil {
		return err
	}
	r, err := s.allocate(cellHeader+len(key)+len(value), old)
	if err != nil {
		return err
	}
	sum, version := s.sum, uint16(0)
	if old != 0 {
		sum -= t.cell(old).crc()
		version = t.cell(old).version() + 1
	}
	c := t.appendCell(s.buf[:0], version, key, value)
	s.buf = c
	sum += c.crc()

	s.prepareSum(sum)
	room := t.cell(r)
	copy(room[8:], c[8:])
	copy(room[:8], c) // last, since this makes the cell count
	s.used += len(room)
	if old == 0 {
		s.index.insert(hash, r)
	} else {
		s.index.replace(slot, r)
		s.used -= t.classOf(old).size()
		s.release(old)
	}
	s.commitSum(sum)
	return nil
}

// Delete removes a key, if it is there.
func (s *Shard) Delete(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	if err := s.delete(key); err != nil {
		s.table.abandon(err)
	}
}

func (s *Shard) delete(key string) (err error) {
	defer catchFault(&err, debug.SetPanicOnFault(true))
	slot, r, err := s.find(hashOf(key), key)
	if r == 0 {
		return err
	}
	s.index.remove(slot)
	s.count(r, -1)
	if !s.table.abandoned.Load() {
		s.prepareSum(s.sum)
		s.release(r)
		s.commitSum(s.sum)
	}
	return nil
}

// Abandon gives the table up, because key's value in it is out of date for the given cause.
func (s *Shard) Abandon(key string, cause error) {
	s.table.abandon(cause)
	s.Delete(key)
}

// find returns key's slot in the index and its cell, or 0 for that.
func (s *Shard) find(hash uint32, key string) (slot int, r ref, err error) {
	x := &s.index
	if x.count == 0 {
		return 0, 0, nil
	}
	for i := x.home(hash); x.slots[i].ref != 0; i = x.next(i) {
		if x.slots[i].hash != hash {
			continue
		}
		r := x.slots[i].ref
		if c := s.table.cell(r); c.keyEnd() <= len(c) && string(c.key()) == key {
			return i, r, nil
		}
		if c := s.table.cell(r); !s.table.isWhole(c) { // it may have been key's
			err = errNoTable
		}
	}
	return 0, 0, err
}

func (t *Table) isWhole(c cell) bool {
	return c.keyEnd() <= c.length() && c.length() <= len(c) && c.crc() == t.checksum(c[:c.length()])
}

// read returns a copy of the cell at r, which holds until the next read or change.
func (s *Shard) read(r ref) (c cell, whole bool) {
	s.buf = append(s.buf[:0], s.table.cell(r)...)
	if c = s.buf; !s.table.isWhole(c) {
		return nil, false
	}
	return c[:c.length()], true
}

// allocate returns a free cell of at least size bytes, to take the place of old unless that is 0.
func (s *Shard) allocate(size int, old ref) (ref, error) {
	c, oldClass, reserve := classFor(size), noClass, reservedPages
	if c == noClass {
		return 0, ErrTooLarge
	}
	if old != 0 {
		oldClass, reserve = s.table.classOf(old), 0
	}
	if len(s.free[c]) == 0 || len(s.free[c]) == 1 && c != oldClass {
		switch err := s.addPage(c, reserve); {
		case err == nil:
		case old != 0 && c < oldClass && len(s.free[oldClass]) > 0:
			c = oldClass
		default:
			return 0, err
		}
	}
	last := len(s.free[c]) - 1
	r := s.free[c][last]
	s.free[c] = s.free[c][:last]
	return r, nil
}

func (s *Shard) addPage(c class, reserve int) error {
	page, err := s.table.takePage(reserve)
	if err != nil {
		return err
	}
	clear(s.table.bytes(page)[:pageSize]) // it may have had cells of another size
	binary.LittleEndian.PutUint32(s.table.bytes(page), uint32(s.number)<<16|uint32(c.size()))
	for r := range s.cellsOf(page, c) {
		s.free[c] = append(s.free[c], r)
	}
	return nil
}

// cellsOf notes a page's class, and yields its cells.
func (s *Shard) cellsOf(page int, c class) iter.Seq[ref] {
	*s.table.classAt(page) = c
	return func(yield func(ref) bool) {
		for at := page + pageHeader; at+c.size() <= page+pageSize && yield(ref(at/8)); {
			at += c.size()
		}
	}
}

// count adds the cell at r to the shard's totals, or with a sign of -1 takes it off.
func (s *Shard) count(r ref, sign int) {
	c := s.table.cell(r)
	s.used += sign * len(c)
	s.sum += uint32(sign) * c.crc()
}

func (s *Shard) release(r ref) {
	binary.LittleEndian.PutUint64(s.table.cell(r), 0)
	c := s.table.classOf(r)
	s.free[c] = append(s.free[c], r)
}

func (s *Shard) sums() []byte { return s.table.header()[sumsAt+s.number*sumsSize:] }

func (s *Shard) prepareSum(sum uint32) { binary.LittleEndian.PutUint32(s.sums()[4:], sum) }

func (s *Shard) commitSum(sum uint32) {
	s.sum = sum
	binary.LittleEndian.PutUint32(s.sums(), sum)
}
