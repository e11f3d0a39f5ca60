//go:build unix

package mapped

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
)

// A machine is a directory, and what its tables have reported.
type machine struct {
	t                    *testing.T
	config               Config
	discarded, abandoned error
}

func newMachine(t *testing.T) *machine {
	m := &machine{t: t}
	m.config = Config{
		Path: t.TempDir(), Boot: "first", Stamp: 7,
		OnDiscard: func(err error) { m.discarded = err }, OnAbandon: func(err error) { m.abandoned = err },
	}
	return m
}

func (m *machine) check(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *machine) path() string { return filepath.Join(m.config.Path, Prefix) }

func (m *machine) open() (*Dir, *Table) {
	m.t.Helper()
	d, err := OpenDir(m.config)
	m.check(err)
	table, err := d.Open("")
	m.check(err)
	return d, table
}

// kill leaves the file as the death of the process would.
func (m *machine) kill(table *Table) {
	table.shut()
	m.check(table.unmap())
}

func (m *machine) read() []byte {
	data, err := os.ReadFile(m.path())
	m.check(err)
	return data
}

// write keeps the file's inode.
func (m *machine) write(data []byte) { m.check(os.WriteFile(m.path(), data, 0o600)) }

func (m *machine) contents(table *Table) map[string]string {
	m.t.Helper()
	all := map[string]string{}
	for i := range Shards {
		m.check(table.Shard(i).Each(func(key, value []byte) bool {
			all[string(key)] = string(value)
			return true
		}))
	}
	return all
}

func TestATableIsAMapThatOutlastsItsProcess(t *testing.T) {
	m, random, want := newMachine(t), rand.New(rand.NewPCG(1, 1)), map[string]string{}
	_, table := m.open()
	node := table.Node()
	for step := range 60_000 {
		n := random.IntN(5000)
		key, s := strconv.Itoa(n), table.Shard(n%3)
		switch random.IntN(4) {
		case 0:
			s.Delete(key)
			delete(want, key)
		case 1:
			if got, err := s.Get(key, nil); err != nil || string(got) != want[key] {
				t.Fatalf("%s is %q, %v; want %q", key, got, err, want[key])
			}
		default:
			want[key] = fmt.Sprintf("%0*d", 1+random.IntN(1+random.IntN(MaxSize-len(key))), step%10)
			m.check(s.Put(key, []byte(want[key])))
		}
		if step%100 == 0 {
			s.Compact()
		}
		if step%10_000 == 9999 {
			m.kill(table)
			_, table = m.open()
		}
	}
	defer m.kill(table)
	if !maps.Equal(m.contents(table), want) || table.Node() != node || table.Runs() != 7 || m.discarded != nil {
		t.Errorf("the table differs after %d runs: %v", table.Runs(), m.discarded)
	}
	if err := table.Shard(0).Put("k", make([]byte, MaxSize)); !errors.Is(err, ErrTooLarge) {
		t.Errorf("a value that is too large: %v", err)
	}
}

func TestPagesThatOneSizeLeavesGoToAnother(t *testing.T) {
	const keys, largest = 5000, 400
	m := newMachine(t)
	_, table := m.open()
	defer m.kill(table)
	for size := 0; size < largest; size += 20 {
		for i := range keys {
			m.check(table.Shard(0).Put(strconv.Itoa(i), make([]byte, size)))
			if i%500 == 0 {
				table.Shard(0).Compact()
			}
		}
	}
	if size := len(m.read()); size > keys*largest*5/4+chunkSize || len(m.contents(table)) != keys {
		t.Errorf("the file has %d bytes", size)
	}
}

func TestDyingAtAnyStepOfAChangeLeavesTheOldValueOrTheNew(t *testing.T) {
	m := newMachine(t)
	_, table := m.open()
	s := table.Shard(0)
	m.check(s.Put("other", []byte("stays")))
	m.check(s.Put("key", []byte("old")))
	_, oldRef, _ := s.find(hashOf("key"), "key")
	image := m.read()
	m.check(s.Put("key", []byte("the new one")))
	_, newRef, _ := s.find(hashOf("key"), "key")
	after := m.read()
	m.kill(table)

	old, fresh := int(oldRef)*8, int(newRef)*8
	for _, step := range []struct {
		name     string
		at, size int
		want     string
	}{
		{"the next sum", sumsAt + 4, 4, "old"}, {"part of the body", fresh + 8, 6, "old"}, {"the body", fresh + 8, 56, "old"},
		{"half of the header", fresh, 4, "old"}, {"the header", fresh, 8, "the new one"},
		{"freeing the old cell", old, 8, "the new one"}, {"the sum", sumsAt, 4, "the new one"},
	} {
		copy(image[step.at:], after[step.at:step.at+step.size])
		m.write(image)
		for range 2 { // recovery can be repeated
			_, table = m.open()
			if got := m.contents(table); !maps.Equal(got, map[string]string{"key": step.want, "other": "stays"}) {
				t.Errorf("after %s: got %v, %v", step.name, got, m.discarded)
			}
			m.kill(table)
		}
	}
	if !bytes.Equal(image, after) {
		t.Error("a change has steps that this test lacks")
	}
}

func TestWhatIsTrusted(t *testing.T) {
	const cellsAt = firstPage * pageSize
	for name, c := range map[string]struct {
		closed bool
		then   func(m *machine, earlier []byte)
		want   error
	}{
		"a kill":                        {then: func(*machine, []byte) {}},
		"a kill in a write":             {then: func(m *machine, _ []byte) { m.config.Stamp-- }},
		"a stop and a reboot":           {closed: true, then: func(m *machine, _ []byte) { m.config.Boot = "second" }},
		"a power cut":                   {then: func(m *machine, _ []byte) { m.config.Boot = "second" }, want: errRebooted},
		"a system that cannot tell":     {then: func(m *machine, _ []byte) { m.config.Boot = "" }, want: errRebooted},
		"an older store":                {closed: true, then: func(m *machine, _ []byte) { m.config.Stamp -= 2 }, want: errStale},
		"all pages gone back":           {then: func(m *machine, earlier []byte) { m.write(earlier) }, want: errStale},
		"a page of cells gone back":     {then: func(m *machine, earlier []byte) { m.write(slices.Concat(m.read()[:cellsAt], earlier[cellsAt:])) }, want: errNoTable},
		"a page of cells that is zeros": {then: func(m *machine, _ []byte) { m.write(append(m.read()[:cellsAt], make([]byte, chunkSize-cellsAt)...)) }, want: errNoTable},
		"a file that is cut short":      {then: func(m *machine, _ []byte) { m.write(m.read()[:pageSize]) }, want: errNoTable},
		"an empty file":                 {then: func(m *machine, _ []byte) { m.write(nil) }, want: errNoTable},
		"a copy": {want: errCopied, then: func(m *machine, _ []byte) {
			m.check(os.WriteFile(m.path()+".copy", m.read(), 0o600))
			m.check(os.Rename(m.path()+".copy", m.path()))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMachine(t)
			d, table := m.open()
			m.check(table.Shard(0).Put("key", []byte("earlier")))
			earlier := m.read()
			m.check(table.Shard(0).Put("key", []byte("latest")))
			m.config.Stamp++
			d.Stamp(m.config.Stamp)
			if c.closed {
				m.check(d.Close())
			} else {
				m.kill(table)
			}
			c.then(m, earlier)
			_, next := m.open()
			defer m.kill(next)
			want := map[string]string{}
			if c.want == nil {
				want["key"] = "latest"
			}
			if got := m.contents(next); !errors.Is(m.discarded, c.want) || !maps.Equal(got, want) || (next.Node() == table.Node()) != (c.want == nil) {
				t.Errorf("got %v, and %v; want %v", got, m.discarded, c.want)
			}
		})
	}
}

func TestAClosedTableIsOpenAgainAfterAStart(t *testing.T) {
	m := newMachine(t)
	d, _ := m.open()
	m.check(d.Close())
	_, table := m.open()
	m.kill(table)
	m.config.Boot = "second"
	d, _ = m.open()
	m.check(d.Close())
	if !errors.Is(m.discarded, errRebooted) {
		t.Errorf("after a power cut: %v", m.discarded)
	}
}

func TestANewerTableAndOtherFilesAreLeftAlone(t *testing.T) {
	m := newMachine(t)
	m.check(os.WriteFile(m.path()+".bak", []byte("an operator's"), 0o600))
	d, _ := m.open()
	m.check(d.Close())
	newer := m.read()
	binary.LittleEndian.PutUint64(newer[formatAt:], format+1)
	m.write(newer)
	if _, err := OpenDir(m.config); !errors.Is(err, ErrNewer) || !bytes.Equal(m.read(), newer) {
		t.Errorf("got %v", err)
	}
	_, err := os.Stat(m.path() + ".bak")
	m.check(err)
}

func TestDamageWhileInUseIsAnErrorAndEndsTheTrust(t *testing.T) {
	for name, damage := range map[string]func(*machine, *Table){
		"cut short": func(m *machine, _ *Table) { m.check(os.Truncate(m.path(), 0)) },
		"zeros": func(m *machine, table *Table) {
			_, err := table.file.WriteAt(make([]byte, pageSize), firstPage*pageSize)
			m.check(err)
		},
	} {
		m := newMachine(t)
		d, table := m.open()
		s := table.Shard(0)
		m.check(s.Put("key", []byte("spent")))
		damage(m, table)
		_, getErr := s.Get("key", nil)
		_, statErr := os.Stat(m.path())
		if !errors.Is(getErr, ErrDamaged) || !errors.Is(s.Each(func(_, _ []byte) bool { return true }), ErrDamaged) || !errors.Is(s.Put("new", nil), ErrAbandoned) ||
			m.abandoned == nil || !errors.Is(statErr, os.ErrNotExist) {
			t.Errorf("%s: got %v; reported %v; the file: %v", name, getErr, m.abandoned, statErr)
		}
		d.Stamp(8)
		m.check(d.Close())
	}
}

func TestOnAFullDiskOnlyNewKeysAreRefused(t *testing.T) {
	m := newMachine(t)
	d, table := m.open()
	m.check(table.file.Close())
	var err error
	table.file, err = os.Open(m.path()) // which takes no writes
	m.check(err)
	s, keys := table.Shard(0), 0
	for ; err == nil; keys++ {
		err = s.Put(strconv.Itoa(keys), make([]byte, 100))
	}
	if !errors.Is(err, ErrFull) {
		t.Fatal(err)
	}
	for i := range keys - 1 {
		m.check(s.Put(strconv.Itoa(i), make([]byte, 1+i%100)))
	}
	if m.abandoned != nil || s.Len() != keys-1 {
		t.Errorf("%d of %d keys; %v", s.Len(), keys-1, m.abandoned)
	}
	m.check(d.Remove(table))
}
