package mapped

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
)

// A file is a run of chunks, and a chunk a run of pages. Numbers are little-endian.
const (
	magic     = "TGCOUNT\n"
	format    = 1
	pageSize  = 4 << 10
	chunkSize = 1 << 20
	// maxChunks keeps each offset within a [ref].
	maxChunks = 16 << 10
	// reservedPages are kept from new keys, so that on a full disk the values that are there can still grow.
	reservedPages = 32
)

// The first page has the magic, these fields of 8 bytes, and the SHA-256 of the boot's id.
// The shards' checksums follow it, each on a cache line of its own.
const (
	formatAt = 8 * (iota + 1)
	closedAt
	nodeAt
	runsAt
	stampAt
	inodeAt
	bootAt

	sumsAt    = pageSize
	sumsSize  = 64
	firstPage = 2
)

// Errors from a [Shard].
var (
	// ErrFull means that there is no room for a new key. The table is still whole.
	ErrFull = errors.New("the table of counters cannot grow")
	// ErrAbandoned means that the table has been given up: it can be read, but takes no
	// changes, and its file is gone.
	ErrAbandoned = errors.New("the table of counters has been given up")
	// ErrDamaged means that a value is lost.
	ErrDamaged = errors.New("the table of counters is damaged; restart the gateway")

	errClosed = errors.New("the table of counters is closed")
)

// A Table is one file.
type Table struct {
	dir        *Dir
	file       *os.File
	node, runs uint64
	chunks     atomic.Pointer[[]*chunk]
	shards     [Shards]Shard

	abandoned atomic.Bool

	mu   sync.Mutex
	name string
	// unused has the offsets of the pages that no shard has. The last is taken first.
	unused []int
}

type chunk struct {
	data []byte
	// classes has the size of each page's cells.
	classes [chunkSize / pageSize]class
}

// Node is a random number that the table was given when it was made.
func (t *Table) Node() uint64 { return t.node }

// Runs counts the calls of [Dir.Open] that have returned this table, in any process.
func (t *Table) Runs() uint64 { return t.runs }

// Shard returns one of [Shards] parts. The caller chooses a key's shard, always alike.
func (t *Table) Shard(i int) *Shard { return &t.shards[i] }

// Abandoned reports whether the table has been given up.
func (t *Table) Abandoned() bool { return t.abandoned.Load() }

func (d *Dir) newTable(name string, file *os.File) *Table {
	t := &Table{dir: d, name: name, file: file}
	t.chunks.Store(new([]*chunk))
	for i := range t.shards {
		t.shards[i].table = t
		t.shards[i].number = i
	}
	return t
}

func (d *Dir) create(name string) (*Table, error) {
	file, err := os.OpenFile(d.path(name), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	t := d.newTable(name, file)
	t.node = rand.Uint64()>>8 | 1
	if err = t.grow(); err == nil {
		err = t.writeHeader(d.stamp)
	}
	if err != nil {
		return nil, errors.Join(err, t.unmap(), os.Remove(file.Name()))
	}
	return t, nil
}

// writeHeader marks the table as open on this machine.
func (t *Table) writeHeader(stamp uint64) (err error) {
	inode, err := inodeOf(t.file)
	if err != nil {
		return err
	}
	defer catchFault(&err, debug.SetPanicOnFault(true))
	header, boot := t.header(), sha256.Sum256([]byte(t.dir.config.Boot))
	copy(header[bootAt:], boot[:])
	binary.LittleEndian.PutUint64(header[formatAt:], format)
	binary.LittleEndian.PutUint64(header[closedAt:], 0)
	binary.LittleEndian.PutUint64(header[nodeAt:], t.node)
	binary.LittleEndian.PutUint64(header[stampAt:], stamp)
	binary.LittleEndian.PutUint64(header[inodeAt:], inode)
	copy(header, magic)
	return nil
}

func (t *Table) header() []byte { return (*t.chunks.Load())[0].data }

func (t *Table) setField(at int, value uint64) {
	if t.abandoned.Load() {
		return
	}
	var err error
	defer func() {
		if err != nil {
			t.abandon(err)
		}
	}()
	defer catchFault(&err, debug.SetPanicOnFault(true))
	binary.LittleEndian.PutUint64(t.header()[at:], value)
}

var errFault = errors.New("the system refuses access to its pages, as on a full disk or after the file was cut short")

// catchFault must be deferred. It turns SIGBUS into an error.
func catchFault(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	switch r := recover().(type) {
	case nil:
	case interface{ Addr() uintptr }:
		*err = errFault
	default:
		panic(r)
	}
}

// abandon is for a table that lacks a change. It removes the file, which a full disk
// still allows, so that no later run trusts it.
func (t *Table) abandon(cause error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.abandoned.Load() {
		return
	}
	path := t.dir.path(t.name)
	removeErr := os.Remove(path)
	t.abandoned.Store(true)
	t.dir.config.OnAbandon(errors.Join(fmt.Errorf("%s: %w", path, cause), removeErr))
}

// grow adds a chunk. It writes the zeros, so that it is this call that a full disk fails.
func (t *Table) grow() error {
	chunks := len(*t.chunks.Load())
	if chunks == maxChunks {
		return errors.New("it has its largest size")
	}
	end := int64(chunks) * chunkSize
	var zeros [16 * pageSize]byte
	for at := end; at < end+chunkSize; at += int64(len(zeros)) {
		if _, err := t.file.WriteAt(zeros[:], at); err != nil {
			_ = t.file.Truncate(end) // part of a chunk is ignored in any case
			return err
		}
	}
	if err := t.mapChunk(); err != nil {
		return err
	}
	for page := int(end) + chunkSize - pageSize; page >= max(int(end), firstPage*pageSize); page -= pageSize {
		t.unused = append(t.unused, page)
	}
	return nil
}

func (t *Table) mapChunk() error {
	chunks := *t.chunks.Load()
	data, err := mapFile(t.file, int64(len(chunks))*chunkSize, chunkSize)
	if err == nil {
		t.chunks.Store(new(append(slices.Clip(chunks), &chunk{data: data})))
	}
	return err
}

// takePage returns the offset of an unused page, if that leaves reserve of them.
func (t *Table) takePage(reserve int) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.unused) <= reserve {
		if err := t.grow(); err != nil {
			return 0, fmt.Errorf("%w: %w", ErrFull, err)
		}
	}
	last := len(t.unused) - 1
	page := t.unused[last]
	t.unused = t.unused[:last]
	return page, nil
}

func (t *Table) returnPage(page int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unused = append(t.unused, page)
}

// shut waits for the calls under way, and fails all later ones.
func (t *Table) shut() {
	for i := range t.shards {
		s := &t.shards[i]
		s.mu.Lock()
		s.closed = true
		s.mu.Unlock()
	}
}

func (t *Table) close() (err error) {
	t.shut()
	if !t.abandoned.Load() {
		if err = t.sync(); err == nil {
			t.setField(closedAt, 1)
			err = t.sync()
		}
	}
	return errors.Join(err, t.unmap())
}

func (t *Table) sync() (err error) {
	for _, c := range *t.chunks.Load() {
		err = cmp.Or(err, startWriting(c.data))
	}
	return cmp.Or(err, t.file.Sync())
}

func (t *Table) unmap() (err error) {
	for _, c := range *t.chunks.Swap(new([]*chunk)) {
		err = errors.Join(err, unmapFile(c.data))
	}
	return errors.Join(err, t.file.Close())
}
