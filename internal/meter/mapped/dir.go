// Package mapped keeps small values in a file that is mapped into memory. A change
// needs no system call, the garbage collector does not see the values, and they outlast
// the death of the process, because the kernel has the pages. Start from [OpenDir].
//
// They do not outlast the death of the kernel, which leaves pages of any age on the disk.
// So a table is used again only if all of these hold:
//
//   - It was closed, or the machine has not been started since it was opened.
//   - It is the same file, and not a copy.
//   - It has the stamp of the latest write to the store beside it, so neither has gone back in time.
//   - Its cells add up to its checksums.
package mapped

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

// Prefix starts the name of each table's file.
const Prefix = "counters"

// ErrNewer is matched when a later release has written a table.
var ErrNewer = errors.New("it was written by a newer release; upgrade Tollgate")

// Config configures a [Dir].
type Config struct {
	Path string
	// Stamp is the number of the store's latest write.
	Stamp uint64
	// Boot tells this start of the machine from all others; see [Boot]. With "", only
	// tables that were closed are used again.
	Boot string
	// OnDiscard is given the reason when a table from an earlier run is removed.
	OnDiscard func(error)
	// OnAbandon is given the reason when a table that is in use takes no more changes.
	OnAbandon func(error)
}

// A Dir is the tables of one directory, which the caller has locked. Close it when done.
type Dir struct {
	config Config

	mu     sync.Mutex
	stamp  uint64
	tables map[string]*Table
}

// OpenDir opens all tables that can be trusted, and removes the others.
func OpenDir(config Config) (*Dir, error) {
	entries, err := os.ReadDir(config.Path)
	if err != nil {
		return nil, err
	}
	d := &Dir{config: config, stamp: config.Stamp, tables: map[string]*Table{}}
	for _, entry := range entries {
		name, ok := strings.CutPrefix(entry.Name(), Prefix)
		if !ok || !isName(name) {
			continue
		}
		t, err := d.load(name)
		switch {
		case err == nil:
			d.tables[name] = t
		case errors.Is(err, ErrNewer), errors.Is(err, os.ErrPermission):
			return nil, errors.Join(fmt.Errorf("%s: %w", d.path(name), err), d.Close())
		default:
			config.OnDiscard(fmt.Errorf("%s: %w", d.path(name), err))
			_ = os.Remove(d.path(name)) // or else the next start finds it as wrong
		}
	}
	return d, nil
}

// isName keeps an operator's own files, such as "counters.bak", from being taken for tables.
func isName(name string) bool {
	digits, ok := strings.CutPrefix(name, "-")
	return name == "" || ok && len(digits) == 16 && strings.Trim(digits, "0123456789abcdef") == ""
}

func (d *Dir) path(name string) string { return filepath.Join(d.config.Path, Prefix+name) }

// Open returns the table of that name for a new user, and makes it if there is none.
// A name is "", or a hyphen and 16 hex digits.
func (d *Dir) Open(name string) (*Table, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	t := d.tables[name]
	if t == nil {
		var err error
		if t, err = d.create(name); err != nil {
			return nil, fmt.Errorf("creating %s: %w", d.path(name), err)
		}
		d.tables[name] = t
	}
	t.runs++
	t.setField(runsAt, t.runs)
	return t, nil
}

// Rename gives t another name, unless a table has that.
func (d *Dir) Rename(t *Table, name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	if d.tables[name] == nil && !t.abandoned.Load() && os.Rename(d.path(t.name), d.path(name)) == nil {
		delete(d.tables, t.name)
		t.name = name
		d.tables[name] = t
	}
}

// Remove closes t, and deletes its file.
func (d *Dir) Remove(t *Table) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.tables[t.name] != t {
		return nil
	}
	delete(d.tables, t.name)
	t.shut()
	err := t.unmap()
	if !t.abandoned.Load() {
		err = errors.Join(err, os.Remove(d.path(t.name)))
	}
	return err
}

// Stamp notes in each table the number of a write to the store, before that is committed.
func (d *Dir) Stamp(write uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stamp = write
	for _, t := range d.tables {
		t.setField(stampAt, write)
	}
}

// Close writes the tables to the disk, so that they also outlast a restart of the machine.
func (d *Dir) Close() (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, t := range d.tables {
		err = errors.Join(err, t.close())
	}
	d.tables = nil
	return err
}
