package mapped

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
)

// Why a table is not trusted.
var (
	errNoTable  = errors.New("it is damaged")
	errRebooted = errors.New("the machine has been started since, or cannot tell")
	errCopied   = errors.New("it is a copy")
	errStale    = errors.New("it is not of the same moment as the store")
)

// load opens a table of an earlier run, if it can be trusted.
func (d *Dir) load(name string) (*Table, error) {
	file, err := os.OpenFile(d.path(name), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	t := d.newTable(name, file)
	if err := t.load(); err != nil {
		return nil, errors.Join(err, t.unmap())
	}
	return t, nil
}

func (t *Table) load() error {
	wasClosed, err := t.checkHeader()
	if err != nil {
		return err
	}
	info, err := t.file.Stat()
	if err != nil {
		return err
	}
	if info.Size() < chunkSize || info.Size() > maxChunks*chunkSize {
		return errNoTable
	}
	for range info.Size() / chunkSize {
		if err := t.mapChunk(); err != nil {
			return err
		}
	}
	if err := t.readCells(); err != nil {
		return err
	}
	if err := t.writeHeader(t.dir.stamp); err != nil || !wasClosed {
		return err
	}
	return t.sync() // or a power cut could leave a table that says it is closed
}

func (t *Table) checkHeader() (wasClosed bool, err error) {
	var header [bootAt + sha256.Size]byte
	if _, err := t.file.ReadAt(header[:], 0); err != nil || string(header[:len(magic)]) != magic {
		return false, errNoTable
	}
	field := func(at int) uint64 { return binary.LittleEndian.Uint64(header[at:]) }
	t.node, t.runs = field(nodeAt), field(runsAt)
	wasClosed = field(closedAt) == 1
	config := t.dir.config
	inode, err := inodeOf(t.file)
	switch {
	case field(formatAt) > format:
		err = fmt.Errorf("%w (format %d; this one reads %d)", ErrNewer, field(formatAt), format)
	case err != nil:
	case field(formatAt) != format:
		err = errNoTable
	case !wasClosed && (config.Boot == "" || [sha256.Size]byte(header[bootAt:]) != sha256.Sum256([]byte(config.Boot))):
		err = errRebooted
	case field(inodeAt) != inode:
		err = errCopied
	case field(stampAt) != config.Stamp && field(stampAt) != config.Stamp+1: // that write may not have been committed
		err = errStale
	}
	return wasClosed, err
}

// readCells indexes the cells, and ends the changes that the process died in.
func (t *Table) readCells() (err error) {
	defer catchFault(&err, debug.SetPanicOnFault(true))
	for page := firstPage; page < len(*t.chunks.Load())*chunkSize/pageSize; page++ {
		header := t.bytes(page * pageSize)
		size, shard := int(binary.LittleEndian.Uint16(header)), int(binary.LittleEndian.Uint16(header[2:]))
		if size == 0 {
			t.unused = append(t.unused, page*pageSize)
			continue
		}
		c := classFor(size)
		if c == noClass || c.size() != size || shard >= Shards {
			return errNoTable
		}
		t.shards[shard].readPage(page*pageSize, c)
	}
	for i := range t.shards {
		s := &t.shards[i]
		if sums := s.sums(); s.sum != binary.LittleEndian.Uint32(sums) && s.sum != binary.LittleEndian.Uint32(sums[4:]) {
			return errNoTable
		}
		s.commitSum(s.sum)
	}
	return nil
}

func (s *Shard) readPage(page int, c class) {
	for r := range s.cellsOf(page, c) {
		found, ok := s.read(r)
		if !ok {
			s.free[c] = append(s.free[c], r)
			continue
		}
		key := string(found.key())
		hash := hashOf(key)
		slot, other, _ := s.find(hash, key) // the cells in the index are whole
		switch {
		case other == 0:
			s.index.insert(hash, r)
			s.count(r, 1)
		case int16(found.version()-s.table.cell(other).version()) > 0: // the process died between two steps of a change
			s.index.replace(slot, r)
			s.count(r, 1)
			s.count(other, -1)
			s.release(other)
		default:
			s.release(r)
		}
	}
}
