package revocation_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// TestMain fixes rapid's defaults, which the command line can still override.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "2000", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

type disk struct {
	entries map[string]revocation.Entry
	err     error
}

func newDisk() *disk { return &disk{entries: map[string]revocation.Entry{}} }

func (*disk) DeleteRevocations(context.Context, []revocation.Entry) error { return nil }

func (d *disk) Revocations(_ context.Context, visit func(revocation.Entry)) error {
	for _, e := range d.entries {
		visit(e)
	}
	return nil
}

func (d *disk) PutRevocations(_ context.Context, entries []revocation.Entry) error {
	if d.err == nil {
		for _, e := range entries {
			d.entries[e.ID] = e
		}
	}
	return d.err
}

func (d *disk) load() *revocation.Set {
	s, _ := revocation.Load(d) // reading never fails
	return s
}

var (
	ids   = []string{"a", "b", "c"}
	entry = rapid.Custom(func(t *rapid.T) revocation.Entry {
		return revocation.Entry{
			ID: rapid.SampledFrom(ids).Draw(t, "id"), Revoked: rapid.Bool().Draw(t, "revoked"),
			At: time.Unix(rapid.Int64Range(1, 3).Draw(t, "at"), 0), Origin: rapid.SampledFrom([]string{"", "x", "y"}).Draw(t, "origin"),
		}
	})
)

func TestMergeOrderDoesNotMatter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		entries := rapid.SliceOf(entry).Draw(t, "entries")
		first, second := newDisk(), newDisk()
		if _, err := first.load().Merge(entries...); err != nil {
			t.Fatal(err)
		}
		set := second.load()
		for _, e := range rapid.Permutation(slices.Concat(entries, entries)).Draw(t, "order") {
			if _, err := set.Merge(e); err != nil {
				t.Fatal(err)
			}
			if rapid.Bool().Draw(t, "restart") {
				set = second.load()
			}
		}
		if news, _ := set.Merge(entries...); news != nil || !maps.Equal(first.entries, second.entries) || len(set.Entries()) != len(first.entries) {
			t.Fatalf("got %v and %v, and then the news %v", first.entries, second.entries, news)
		}
		count := 0
		for _, id := range ids {
			latest := map[bool]int64{}
			for _, e := range entries {
				if e.ID == id {
					latest[e.Revoked] = max(latest[e.Revoked], e.At.Unix())
				}
			}
			want := latest[true] > 0 && latest[true] >= latest[false]
			if set.Has(id) != want {
				t.Fatalf("%s: want revoked to be %t", id, want)
			}
			if want {
				count++
			}
		}
		if set.Len() != count {
			t.Fatalf("got %d ids, want %d", set.Len(), count)
		}
	})
}

func TestNextOutranksAnEntryFromTheFuture(t *testing.T) {
	set := newDisk().load()
	_, _ = set.Merge(revocation.Entry{ID: "a", Revoked: true, At: time.Now().Add(time.Hour)})
	for _, revoked := range []bool{false, true, false} {
		if news, err := set.Merge(set.Next("a", revoked, "")); err != nil || len(news) != 1 || set.Has("a") != revoked {
			t.Errorf("revoked=%t: got %v, %v", revoked, news, err)
		}
	}
}

func TestChangeHoldsWhileTheStoreFails(t *testing.T) {
	d := newDisk()
	set := d.load()
	d.err = errors.New("no space")
	if _, err := set.Merge(set.Next("a", true, "")); !errors.Is(err, d.err) || !set.Has("a") {
		t.Errorf("got %v, and revoked is %t", err, set.Has("a"))
	}
	d.err = nil
	if _, err := set.Merge(); err != nil || !d.load().Has("a") {
		t.Errorf("got %v, and stored %v", err, d.entries)
	}
}

func TestManyIDsAreToldApartWhileTheSetGrows(t *testing.T) {
	const n = 100_000
	s, at := newDisk().load(), time.Unix(1, 0).UTC()
	entries := make([]revocation.Entry, n)
	for i := range entries {
		entries[i] = revocation.Entry{ID: fmt.Sprintf("%06d", i), Revoked: i%10 != 1, At: at, Origin: fmt.Sprint("user ", i%3)}
	}
	_, _ = s.Merge(entries[0]) // the disk is sound
	var merging sync.WaitGroup
	merging.Go(func() { _, _ = s.Merge(entries...) })
	for i := range n {
		if other := fmt.Sprint("other-", i); !s.Has(entries[0].ID) || s.Has(other) {
			t.Fatalf("the first id or %s is misjudged", other)
		}
	}
	merging.Wait()
	for _, e := range entries {
		if s.Has(e.ID) != e.Revoked || s.Has("other-"+e.ID) {
			t.Fatalf("%s or its neighbor is misjudged", e.ID)
		}
	}
	got := s.Entries()
	slices.SortFunc(got, func(a, b revocation.Entry) int { return strings.Compare(a.ID, b.ID) })
	if !slices.Equal(got, entries) || s.Len() != n*9/10 {
		t.Errorf("got %d entries, %d of them revoked, and not those that were merged", len(got), s.Len())
	}
	const id = "6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41"
	_, _ = s.Merge(s.Next(id, true, ""))
	if allocations := testing.AllocsPerRun(10, func() { s.Status(id); s.Status(id[1:]) }); allocations > 0 {
		t.Errorf("a look-up makes %v allocations", allocations)
	}
}

func TestParseID(t *testing.T) {
	const id = "6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41"
	for text, want := range map[string]string{
		id: id, " " + strings.ToUpper(id) + "\r\n": id, "{" + id + "}": id, "urn:uuid:" + id: id, "Customer_7": "customer_7",
		"": "", "two words": "", "../x": "", strings.Repeat("a", 256): "",
		"LIC1-CANARY-CANARY": "", "key/CANARY.CANARY": "", "C1B6DE-39A6E3-DE1529-8559A0-4AF593-V3": "",
		strings.Repeat("Canary_-", 29): "", strings.Repeat("3F", 72): strings.Repeat("3f", 72),
	} {
		got, err := revocation.ParseID(text)
		if got != want || (err == nil) != (want != "") || err != nil && strings.Contains(strings.ToUpper(err.Error()), "CANARY") {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
}
