package record

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"
)

var epoch = time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)

// randomEdit makes one change of those that the vendor and requests make.
func randomEdit(rng *rand.Rand, now time.Time) func(*Record) {
	text := fmt.Sprint(rng.IntN(3))
	keyID := "key_" + strings.Repeat(text, 20)
	edits := []func(*Record){
		func(r *Record) { r.Entitlements = &[]string{text} },
		func(r *Record) { r.Entitlements = nil },
		func(r *Record) { r.Expires = new(now.Add(time.Hour)) },
		func(r *Record) { r.Quota = text + " day" },
		func(r *Record) { r.Email = text + "@example.com" },
		func(r *Record) { r.Labels = map[string]string{text: text} },
		func(r *Record) { r.Suspension = &Suspension{Message: text} },
		func(r *Record) { r.Suspension = nil },
		func(r *Record) { r.Issued = &Issued{Source: text} },
		func(r *Record) { r.Forget(now) },
		func(r *Record) { r.AddKey(Key{ID: keyID, Name: "name", Created: now}) },
		func(r *Record) { r.AddKey(Key{ID: keyID, Created: now}).End(now, now) },
		func(r *Record) { r.AddKey(Key{ID: keyID, Created: now}).End(now.Add(time.Hour), now) },
	}
	return edits[rng.IntN(len(edits))]
}

func editAt(r *Record, now time.Time, change func(*Record)) *Record {
	after := r.clone()
	change(after)
	after.stamp(r, now)
	return after
}

// Three nodes with clocks that jump change a record, and now and then hear from each other.
func TestCopiesMergeInAnyOrder(t *testing.T) {
	for seed := range uint64(500) {
		rng := rand.New(rand.NewPCG(seed, 1))
		first := &Record{ID: "lic", Created: epoch, Product: "demo", Email: "first@example.com"}
		nodes := []*Record{first, first, first}
		for range 12 {
			i, now := rng.IntN(3), epoch.Add(time.Duration(rng.IntN(8))*time.Second)
			if rng.IntN(4) == 0 {
				nodes[i] = merge(nodes[i], nodes[rng.IntN(3)])
			} else {
				nodes[i] = editAt(nodes[i], now, randomEdit(rng, now))
			}
		}
		a, b, c := nodes[0], nodes[1], nodes[2]
		want := merge(merge(a, b), c)
		for _, got := range []*Record{merge(a, merge(b, c)), merge(merge(c, b), a), merge(merge(b, a), merge(c, a)), merge(want, want), merge(first, want)} {
			if !bytes.Equal(got.encode(), want.encode()) {
				t.Fatalf("seed %d: one order gives\n%s\nand another\n%s", seed, got.encode(), want.encode())
			}
		}
		for _, node := range nodes {
			for _, k := range node.Keys {
				if k.Ended(epoch.Add(time.Minute)) && !want.Key(k.ID).Ended(epoch.Add(time.Minute)) {
					t.Fatalf("seed %d: a merge has brought back the revoked key %s", seed, k.ID)
				}
			}
		}
	}
}

func TestChangeOutranksWhatItReplacedWhenTheClockGoesBack(t *testing.T) {
	before := editAt(&Record{ID: "lic", Created: epoch}, epoch, func(r *Record) { r.Quota = "9 day" })
	after := editAt(before, epoch.Add(-time.Hour), func(r *Record) { r.Quota = "1 day" })
	if got := merge(before, after).Quota; got != "1 day" {
		t.Errorf("got %q, want the later change", got)
	}
}

func TestForgetReachesACopyThatWasNeverSeen(t *testing.T) {
	first := &Record{ID: "lic", Created: epoch, Product: "demo"}
	cutOff := editAt(first, epoch.Add(time.Second), func(r *Record) {
		r.Email, r.Name, r.Labels = "trace@example.com", "trace", map[string]string{"trace": "trace"}
		r.AddKey(Key{ID: "key_" + strings.Repeat("0", 20), Name: "trace", Created: epoch})
	})
	forgotten := editAt(first, epoch.Add(time.Minute), func(r *Record) { r.Forget(epoch.Add(time.Minute)) })
	if merged := merge(cutOff, forgotten).encode(); bytes.Contains(merged, []byte("trace")) {
		t.Errorf("got %s", merged)
	}
}

// A field that is missing from the table would be dropped by a merge.
func TestEveryFieldMerges(t *testing.T) {
	merged := map[Field]bool{"license_id": true, "created_at": true, "keys": true, "stamps": true}
	for _, f := range fields {
		merged[f.name] = true
	}
	for f := range reflect.TypeFor[Record]().Fields() {
		if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); !merged[Field(name)] {
			t.Errorf("%s is not in fields", name)
		}
	}
}
