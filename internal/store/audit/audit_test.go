package audit

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

const fixture = "testdata/v1.jsonl"

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func all(path string, f Filter) (entries []Entry, err error) {
	err = Read(path, f, func(e Entry) error { entries = append(entries, e); return nil })
	return entries, err
}

// changed returns a copy of the fixture with other lines.
func changed(t *testing.T, change func(lines []string) string) string {
	dir := t.TempDir()
	data, err := os.ReadFile(fixture)
	check(t, errors.Join(err, os.CopyFS(dir, os.DirFS("testdata"))))
	path := filepath.Join(dir, "v1.jsonl")
	check(t, os.WriteFile(path, []byte(change(strings.SplitAfter(string(data), "\n"))), 0o600))
	return path
}

func appendTo(t *testing.T, path string, entries ...Entry) {
	l, err := Open(path)
	check(t, err)
	for _, e := range entries {
		check(t, l.Append(e))
	}
	check(t, l.Close())
}

func TestFixture(t *testing.T) {
	entries, err := all(fixture, Filter{})
	check(t, err)
	path := filepath.Join(t.TempDir(), "log")
	appendTo(t, path, entries...)
	for _, suffix := range []string{"", headSuffix} {
		got, _ := os.ReadFile(path + suffix)
		want, _ := os.ReadFile(fixture + suffix)
		if info, err := os.Stat(path + suffix); err != nil || info.Mode() != 0o600 || !bytes.Equal(got, want) {
			t.Fatalf("%v %v\n%s", info, err, got)
		}
	}
	for _, f := range []Filter{{Kinds: []string{"key_used"}}, {Since: entries[1].Time, Until: entries[1].Time.Add(time.Hour)}} {
		if got, err := all(fixture, f); err != nil || len(got) != 1 || got[0].Cost != 54_399_000 {
			t.Error(got, err)
		}
	}
	path = changed(t, func(l []string) string { return l[0] + strings.Replace(l[1], `"v":1`, `"v":2`, 1) })
	_, readErr := all(path, Filter{})
	if _, err := Open(path); !errors.Is(err, ErrNewer) || !errors.Is(readErr, ErrNewer) {
		t.Error(err, readErr)
	}
}

func TestFaultsAreNamed(t *testing.T) {
	rehash := func(line string) string {
		e, _ := decode([]byte(line))
		e.Detail = "other"
		forged, _, _ := encode(e)
		return string(forged)
	}
	for name, c := range map[string]struct {
		change func([]string) string
		want   Broken
	}{
		"edited":        {func(l []string) string { return l[0] + strings.Replace(l[1], "0.05", "0.01", 1) + l[2] }, Broken{2, false}},
		"rehashed":      {func(l []string) string { return l[0] + rehash(l[1]) + l[2] }, Broken{2, false}},
		"last rehashed": {func(l []string) string { return l[0] + l[1] + rehash(l[2]) }, Broken{3, false}},
		"first gone":    {func(l []string) string { return l[1] + l[2] }, Broken{1, true}},
		"middle gone":   {func(l []string) string { return l[0] + l[2] }, Broken{2, true}},
		"last gone":     {func(l []string) string { return l[0] + l[1] }, Broken{3, true}},
		"emptied":       {func([]string) string { return "" }, Broken{1, true}},
	} {
		path := changed(t, c.change)
		for range 2 { // writing on must not hide the fault
			_, err := all(path, Filter{})
			if got, ok := errors.AsType[*Broken](err); !ok || *got != c.want {
				t.Errorf("%s: got %v, want %v", name, err, &c.want)
			}
			appendTo(t, path, Entry{Kind: "later"})
		}
	}
}

func TestTornLineAndLongTexts(t *testing.T) {
	path := changed(t, func(l []string) string { return l[0] + l[1] + l[2] + `{"v":1,"se` })
	long := strings.Repeat("\x01", maxLine)
	for i := range 6 {
		if got, err := all(path, Filter{}); err != nil || len(got) != 3+i {
			t.Fatal(len(got), err)
		}
		appendTo(t, path, Entry{Kind: long, Sponsor: long, License: long, Key: long, Model: long, Origin: long, Detail: "\xff\n" + hashField + long})
	}
}

func TestReadBesideWriters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "log")
		l, err := Open(path)
		check(t, err)
		defer l.Close()
		var writers sync.WaitGroup
		for range 4 {
			writers.Go(func() {
				for range 25 {
					if _, err := all(path, Filter{}); errors.Join(err, l.Append(Entry{Kind: "k"})) != nil {
						t.Error("reading or appending failed", err)
					}
				}
			})
		}
		writers.Wait()
		time.Sleep(2 * syncEvery)
		if head, err := readHead(path); err != nil || head.Seq != 100 {
			t.Error(head, err)
		}
	})
}

func FuzzDecode(f *testing.F) {
	data, _ := os.ReadFile(fixture)
	for line := range bytes.Lines(data) {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		if _, err := decode(line); err == nil && !bytes.Contains(data, line) {
			t.Fatal("a changed line passes")
		}
	})
}

func TestASecondOpenLeavesTheLogAlone(t *testing.T) {
	path := changed(t, func(l []string) string { return l[0] + l[1] + l[2] + `{"v":1,"se` })
	appendTo(t, path)
	if data, err := os.ReadFile(path); err != nil || !bytes.HasSuffix(data, []byte(`"se`)) {
		t.Fatal("a line that is being written was cut off", err)
	}
}
