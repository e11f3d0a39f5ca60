package mapped

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"maps"
	"runtime/debug"
	"slices"
)

func (r ref) page() int { return int(r) * 8 / pageSize * pageSize }

func (c class) perPage() int { return (pageSize - pageHeader) / c.size() }

// Compact returns pages to the table, for any shard and size, once the free cells are over an
// eighth of those in use. Values that grow or shrink would otherwise leave pages behind in each size.
func (s *Shard) Compact() {
	s.mu.Lock()
	defer s.mu.Unlock()
	spare := 0
	for c := range noClass {
		spare += s.sparePages(c) * pageSize
	}
	if s.closed || spare <= s.used/8 || s.table.abandoned.Load() {
		return
	}
	for c := range noClass {
		if err := s.compact(c); err != nil {
			s.table.abandon(err)
			return
		}
	}
}

// sparePages returns how many pages a class could do without, and keep a free cell.
func (s *Shard) sparePages(c class) int { return max(len(s.free[c])-1, 0) / c.perPage() }

// compact moves the cells out of the emptiest pages of a class, each as any change does.
func (s *Shard) compact(c class) (err error) {
	spare := s.sparePages(c)
	if spare == 0 {
		return nil
	}
	defer catchFault(&err, debug.SetPanicOnFault(true))
	freeIn := map[int]int{}
	for _, r := range s.free[c] {
		freeIn[r.page()]++
	}
	pages := slices.SortedFunc(maps.Keys(freeIn), func(a, b int) int { return cmp.Compare(freeIn[b], freeIn[a]) })[:spare]
	slices.Sort(pages)
	s.free[c] = slices.DeleteFunc(s.free[c], func(r ref) bool {
		_, leaving := slices.BinarySearch(pages, r.page())
		return leaving
	})
	for _, page := range pages {
		for r := range s.cellsOf(page, c) {
			found, inUse := s.read(r)
			if !inUse {
				continue
			}
			if err := s.put(string(found.key()), bytes.Clone(found.value())); err != nil {
				return err
			}
			s.free[c] = s.free[c][:len(s.free[c])-1] // which is r
			freeIn[page]++
		}
		if freeIn[page] != c.perPage() { // the index still needs the page, to tell which key is lost
			return errNoTable
		}
		binary.LittleEndian.PutUint32(s.table.bytes(page), 0)
		s.table.returnPage(page)
	}
	return nil
}
