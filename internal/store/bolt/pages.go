package bolt

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// bbolt trusts its pages. On a damaged one it can loop for ever, hand out a page
// that is in use, or go back one transaction silently, and its own check
// can end the process. So the pages are checked here first, from plain reads.
// This is the layout of bbolt's file format 2, in the machine's byte order.
const (
	pageHeaderSize   = 16 // id (8 bytes), kind (2), count (2), overflow pages (4)
	elementSize      = 16
	bucketHeaderSize = 16 // root page (8), sequence (8); a small bucket's page follows
	fileHeaderSize   = 80

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	bucketFlag   = 0x01
	// longFreelist as a count says that the true count is the list's first item.
	longFreelist = 0xffff
	maxTreeDepth = 64
)

var native = binary.NativeEndian

// A fileHeader is one of the two meta pages, which commits write in turn.
type fileHeader struct {
	pageSize                  int64
	root, freelist, pages, tx uint64
}

func readFileHeader(file io.ReaderAt, offset int64) (fileHeader, error) {
	var raw [fileHeaderSize]byte
	if _, err := file.ReadAt(raw[:], offset); err != nil {
		return fileHeader{}, err
	}
	hash := fnv.New64a()
	_, _ = hash.Write(raw[16:72]) // never fails
	if hash.Sum64() != native.Uint64(raw[72:]) {
		return fileHeader{}, errors.New("one of its two headers cannot be read, so its latest change may be gone")
	}
	return fileHeader{
		pageSize: int64(native.Uint32(raw[24:])),
		root:     native.Uint64(raw[32:]), freelist: native.Uint64(raw[48:]),
		pages: native.Uint64(raw[56:]), tx: native.Uint64(raw[64:]),
	}, nil
}

// checkPages makes sure that each page in use is whole, in order, and in one
// place only. size is the file's.
func checkPages(file io.ReaderAt, size int64) error {
	w, err := newPageWalk(file, size)
	if err != nil {
		return err
	}
	if _, err := w.freelist(); err != nil {
		return err
	}
	return w.tree(w.header.root, keyRange{}, 0)
}

// newPageWalk starts from the latest commit.
func newPageWalk(file io.ReaderAt, size int64) (*pageWalk, error) {
	header, err := readFileHeader(file, 0)
	if err != nil {
		return nil, err
	}
	other, err := readFileHeader(file, header.pageSize)
	if err != nil {
		return nil, err
	}
	if other.tx > header.tx {
		header = other
	}
	if header.pageSize < fileHeaderSize || header.pages > uint64(size/header.pageSize) {
		return nil, errors.New("the file is cut short")
	}
	return &pageWalk{file: file, header: header, taken: make([]atomic.Bool, header.pages)}, nil
}

type pageWalk struct {
	file   io.ReaderAt
	header fileHeader
	taken  []atomic.Bool
	// buffers has one for each depth of the tree.
	buffers [maxTreeDepth][]byte
}

// A keyRange includes from and excludes to. A nil to is no bound.
type keyRange struct{ from, to []byte }

func errPage(id uint64) error { return fmt.Errorf("page %d cannot be read", id) }

func (w *pageWalk) take(id uint64) bool {
	return id >= 2 && id < w.header.pages && !w.taken[id].Swap(true)
}

// read returns a page with its overflow, until the next read at that depth.
func (w *pageWalk) read(id uint64, depth int) ([]byte, error) {
	if !w.take(id) || depth >= maxTreeDepth {
		return nil, errPage(id)
	}
	size := w.header.pageSize
	if w.buffers[depth] == nil {
		w.buffers[depth] = make([]byte, size)
	}
	page := w.buffers[depth]
	if _, err := w.file.ReadAt(page, int64(id)*size); err != nil {
		return nil, err
	}
	if native.Uint64(page) != id {
		return nil, errPage(id)
	}
	overflow := uint64(native.Uint32(page[12:]))
	if overflow == 0 {
		return page, nil
	}
	for i := range overflow {
		if !w.take(id + 1 + i) {
			return nil, errPage(id)
		}
	}
	page = make([]byte, int64(overflow+1)*size)
	_, err := w.file.ReadAt(page, int64(id)*size)
	return page, err
}

// freelist returns the pages that the latest commit does not use.
func (w *pageWalk) freelist() (free []uint64, err error) {
	id := w.header.freelist
	page, err := w.read(id, 0)
	if err != nil {
		return nil, err
	}
	count, items := uint64(native.Uint16(page[10:])), page[pageHeaderSize:]
	if count == longFreelist {
		count, items = native.Uint64(items), items[8:]
	}
	if native.Uint16(page[8:]) != freelistPage || count > uint64(len(items)/8) {
		return nil, errPage(id)
	}
	for i := range count {
		free = append(free, native.Uint64(items[8*i:]))
		if !w.take(free[i]) {
			return nil, errPage(id)
		}
	}
	return free, nil
}

func (w *pageWalk) tree(id uint64, within keyRange, depth int) error {
	page, err := w.read(id, depth)
	if err != nil {
		return err
	}
	return w.node(id, page, within, depth)
}

// An element is a branch's pointer to a child, or a leaf's entry.
type element struct {
	key, value []byte
	child      uint64
	isBucket   bool
}

// elementAt returns the zero element, with no key, if the page cannot hold it.
func elementAt(page []byte, kind uint16, i int) (e element) {
	at := pageHeaderSize + i*elementSize
	if at+elementSize > len(page) {
		return element{}
	}
	raw := page[at:]
	var start, keySize, valueSize uint64
	if kind == branchPage {
		start, keySize = uint64(native.Uint32(raw)), uint64(native.Uint32(raw[4:]))
		e.child = native.Uint64(raw[8:])
	} else {
		e.isBucket = native.Uint32(raw)&bucketFlag != 0
		start, keySize, valueSize = uint64(native.Uint32(raw[4:])), uint64(native.Uint32(raw[8:])), uint64(native.Uint32(raw[12:]))
	}
	if start+keySize+valueSize > uint64(len(raw)) {
		return element{}
	}
	e.key, e.value = raw[start:][:keySize], raw[start+keySize:][:valueSize]
	return e
}

// The branches down to forkDepth, which are a bucket's top two, each have forkWidth
// of their children checked at once. That uses all cores, and keeps a cold disk busy.
const forkDepth, forkWidth = 2, 4

// node checks page, which is page id or a small bucket inside it.
func (w *pageWalk) node(id uint64, page []byte, within keyRange, depth int) error {
	if depth > forkDepth {
		return w.elements(id, page, within, depth, w.tree)
	}
	var children errgroup.Group
	children.SetLimit(forkWidth)
	err := w.elements(id, page, within, depth, func(id uint64, within keyRange, depth int) error {
		fork := &pageWalk{file: w.file, header: w.header, taken: w.taken}
		children.Go(func() error { return fork.tree(id, within, depth) })
		return nil
	})
	return cmp.Or(children.Wait(), err)
}

func (w *pageWalk) elements(id uint64, page []byte, within keyRange, depth int, child func(uint64, keyRange, int) error) error {
	if len(page) < pageHeaderSize || depth >= maxTreeDepth {
		return errPage(id)
	}
	kind, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	if kind != leafPage && (kind != branchPage || count == 0) {
		return errPage(id)
	}
	for i := range count {
		e, next := elementAt(page, kind, i), within.to
		if i+1 < count {
			next = elementAt(page, kind, i+1).key
		}
		if len(e.key) == 0 || bytes.Compare(e.key, within.from) < 0 || next != nil && bytes.Compare(e.key, next) >= 0 {
			return errPage(id)
		}
		var err error
		switch {
		case kind == branchPage:
			err = child(e.child, keyRange{e.key, next}, depth+1)
		case e.isBucket:
			err = w.bucket(id, e.value, depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *pageWalk) bucket(id uint64, value []byte, depth int) error {
	if len(value) < bucketHeaderSize {
		return errPage(id)
	}
	if root := native.Uint64(value); root != 0 {
		return w.tree(root, keyRange{}, depth)
	}
	return w.node(id, value[bucketHeaderSize:], keyRange{}, depth)
}
