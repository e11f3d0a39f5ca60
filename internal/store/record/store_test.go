package record

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/verify"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func fails(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func openDB(t *testing.T) *bolt.DB {
	db := must(bolt.Open(t.TempDir()))
	t.Cleanup(func() { check(t, db.Close()) })
	return db
}

// A node is a store, and counts of the changes that it has reported: all, and those that it was asked for.
type node struct {
	*Store
	t             *testing.T
	reported, own atomic.Int64
}

func newNode(t *testing.T) *node {
	db, n := openDB(t), &node{t: t}
	n.Store = Open(Config{
		Local: db.Local(Collection), Activity: db.Local(ActivityCollection), Log: zap.NewNop,
		OnChange: func(changes []Change, origin string) {
			for _, c := range changes {
				if c.Any() {
					n.reported.Add(1)
				}
				if c.Any() && origin != "" {
					n.own.Add(1)
				}
			}
		},
	})
	t.Cleanup(n.Close)
	return n
}

func edit(id string, change func(*Record)) Edit {
	return Edit{ID: id, Apply: func(r *Record) error {
		change(r)
		return nil
	}}
}

func (n *node) update(edits ...Edit) error {
	_, err := n.Update(n.t.Context(), "test", edits...)
	return err
}

func (n *node) get(id string) *Record { return must(n.Get(n.t.Context(), id)) }

func creation(id, key string) Edit {
	hash := cache.Sum(key)
	return edit(id, func(r *Record) {
		r.MoveToRegistry("demo", epoch)
		r.AddKey(Key{ID: KeyID(hash), SHA256: hex.EncodeToString(hash[:]), Created: epoch})
	})
}

func TestBatchIsWholeOrNothing(t *testing.T) {
	n := newNode(t)
	check(t, n.update(creation("a", "key a")))
	for what, c := range map[string]struct {
		edit Edit
		want error
	}{
		"a stored license's key":  {creation("c", "key a"), ErrKeyInUse},
		"a key of the same batch": {creation("c", "key b"), ErrKeyInUse},
		"a bad term":              {edit("c", func(r *Record) { r.Quota = "lots" }), ErrInvalid},
		"an edit that fails":      {Edit{ID: "c", Apply: func(*Record) error { return context.Canceled }}, context.Canceled},
	} {
		fails(t, what, n.update(creation("b", "key b"), c.edit), c.want)
		same(t, what+": the other license", n.get("b"), nil)
	}
	same(t, "changes reported", n.reported.Load(), 1)
	same(t, "the key's license", must(n.ByKey(t.Context(), KeyID(cache.Sum("key a")), true)).ID, "a")
}

func TestBoundsOfARecord(t *testing.T) {
	labels := map[string]string{}
	for i := range MaxLabels + 1 {
		labels[fmt.Sprint(i)] = ""
	}
	for want, change := range map[string]func(*Record){
		"email: want one address":       func(r *Record) { r.Email = "Private <private@example.com>" },
		"name: it has 256 bytes":        func(r *Record) { r.Name = strings.Repeat("x", MaxName+1) },
		"name: want one line":           func(r *Record) { r.Name = "private\r\nX-Header: 1" },
		"message: want one line":        func(r *Record) { r.Suspension = &Suspension{Message: "private\xff"} },
		"labels: a license has at most": func(r *Record) { r.Labels = labels },
		"labels: a label needs a name":  func(r *Record) { r.Labels = map[string]string{"a=private": ""} },
		"entitlements: one of them":     func(r *Record) { r.Entitlements = &[]string{""} },
		"the form of a key's id":        func(r *Record) { r.ID = KeyID(cache.Sum("a")) },
		"cycle_day: want a day":         func(r *Record) { r.CycleDay = 32 },
		"expires_at: want a time":       func(r *Record) { r.Expires = new(lastTime.Add(time.Second)) },
		"rate: ":                        func(r *Record) { r.Rate = "10" },
		"does not go with its id":       func(r *Record) { r.Keys = []Key{{ID: KeyID(cache.Sum("a")), SHA256: strings.Repeat("0", 64)}} },
		"want each key id once":         func(r *Record) { r.Keys = []Key{{ID: KeyID(cache.Sum("a"))}, {ID: KeyID(cache.Sum("a"))}} },
	} {
		r := &Record{ID: "lic", Created: epoch}
		check(t, r.Check())
		change(r)
		if err := r.Check(); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "private") {
			t.Errorf("got %v, want an error that says %q and quotes nothing", err, want)
		}
	}
}

func TestViewLastsUntilItsRecordChanges(t *testing.T) {
	n, slot := newNode(t), new(Slot)
	issued := &verify.License{ID: "lic", Source: "keysat", Entitlements: verify.NewEntitlements("pro"), Limits: &verify.Limits{Quota: "1 day", Rate: "2 1s"}}
	own, parent := cache.Sum("own"), cache.Sum("parent")
	view := func() *View { return n.view(slot, issued, own, parent) }
	var cached View
	same(t, "cached in an empty slot", n.Cached(&cached, slot, issued), false)
	if v := view(); v.License != issued || !n.Cached(&cached, slot, issued) || cached.License != issued || cached.KeyID() != KeyID(own) {
		t.Error("a license with no record must stay as it is, and its view be kept")
	}

	check(t, n.update(edit("lic", func(r *Record) {
		r.Quota = "9 day"
		r.AddKey(Key{ID: KeyID(parent), Created: epoch}).End(epoch.Add(time.Hour), epoch)
	})))
	same(t, "the view after a change", n.Cached(&cached, slot, issued), false)
	v := view()
	same(t, "the limits", *v.License.Limits, verify.Limits{Quota: "9 day", Rate: "2 1s"})
	same(t, "the entitlements", v.License.Entitlements.String(), "pro")
	same(t, "the issuer's own quota", issued.Limits.Quota, "1 day")
	same(t, "revoked within the overlap", v.KeyRevoked(epoch.Add(time.Hour-time.Second)), false)
	same(t, "revoked at its end", v.KeyRevoked(epoch.Add(time.Hour)), true)

	check(t, n.update(edit("lic", func(r *Record) { r.Key(KeyID(parent)).End(epoch, epoch) })))
	same(t, "revoked at once, on a node whose clock is behind", view().KeyRevoked(epoch.Add(-time.Minute)), true)
}

func TestCachedViewHasTheRecordsTerms(t *testing.T) {
	issued := verify.License{
		ID: "lic", Aliases: []string{"alias"}, Source: "keygen", Product: "demo", Entitlements: verify.NewEntitlements("pro"),
		IssuedAt: epoch, ExpiresAt: epoch.Add(time.Millisecond), ValidPastExpiry: true, Trial: true,
		MachineHash: new([32]byte), Keygen: &verify.KeygenDetails{Uses: 1}, Limits: &verify.Limits{Rate: "2 1s"},
	}
	for what, change := range map[string]func(*Record){
		"no entitlements": func(r *Record) { r.Entitlements = &[]string{} },
		"no expiry":       func(r *Record) { r.Expires = &time.Time{} },
		"the last expiry": func(r *Record) { r.Expires = &lastTime },
		"a budget":        func(r *Record) { r.Budget = "5 day" },
		"a cycle day":     func(r *Record) { r.CycleDay = 31 },
		"a suspension":    func(r *Record) { r.Suspension = &Suspension{Message: "unpaid"} },
	} {
		n, slot := newNode(t), new(Slot)
		check(t, n.update(edit("lic", change)))
		n.view(slot, new(issued), cache.Sum("key"))
		r := n.get("lic")
		var v View
		same(t, what+": cached", n.Cached(&v, slot, new(issued)), true)
		same(t, what+": the license", v.License, r.Apply(&issued))
		same(t, what+": the suspension", v.Suspension, r.Suspension)
		same(t, what+": the cycle day", v.CycleDay(), r.CycleDay)
		same(t, what+": sets entitlements", slot.SetsEntitlements(), r.Entitlements != nil)
	}
}

func TestSightingOutlastsTheRequestsLicense(t *testing.T) {
	n, issued := newNode(t), &verify.License{ID: "lic", Source: "keysat", Trial: true}
	n.NoteUse(n.view(nil, issued, cache.Sum("key")), epoch)
	*issued = verify.License{}
	check(t, n.Flush(t.Context(), 1))
	same(t, "what its issuer said", n.get("lic").Issued, &Issued{Source: "keysat", Trial: true})
}

func TestManyBusyKeysAreNotedLessOften(t *testing.T) {
	const keys = 4 * refreshesPerSecond
	n := newNode(t)
	var views []*View
	for i := range keys {
		views = append(views, n.view(new(Slot), &verify.License{ID: fmt.Sprint(i), Source: "keysat"}, cache.Sum(fmt.Sprint(i))))
	}
	for _, c := range []struct {
		after time.Duration
		noted int
	}{{0, keys}, {time.Second, 0}, {time.Minute, refreshesPerSecond}, {time.Minute + time.Second, refreshesPerSecond}, {2 * time.Hour, keys}} {
		for _, v := range views {
			n.NoteUse(v, epoch.Add(c.after))
		}
		same(t, "noted after "+c.after.String(), len(n.sightings.take(keys, nil)), c.noted)
	}
}

func TestRequestsAddABoundedNumberOfKeys(t *testing.T) {
	n, issued := newNode(t), &verify.License{ID: "lic", Source: "biscuit"}
	for i := range 3 * maxSeenKeys {
		n.NoteUse(n.view(nil, issued, cache.Sum(fmt.Sprint(i)), cache.Sum("root")), epoch)
		if i%7 == 0 {
			check(t, n.Flush(t.Context(), 1))
		}
	}
	check(t, n.Flush(t.Context(), 1))
	r := n.get("lic")
	same(t, "keys", len(r.Keys), maxSeenKeys)
	same(t, "times of last use", len(must(n.Activities(t.Context(), []string{"lic"}))[0].LastUsed), maxSeenKeys)
	same(t, "managed", r.Managed(), false)
}

func TestListHasEachLicenseOnceNewestFirst(t *testing.T) {
	n := newNode(t)
	at := func(id string, after time.Duration) *Record {
		return &Record{ID: id, Created: epoch.Add(after), Product: "demo"}
	}
	must(n.Import(t.Context(), "test", []*Record{at("a", time.Second), at("b", time.Minute), at("c", time.Hour)}))
	must(n.Import(t.Context(), "test", []*Record{at("c", 0)}))
	var ids []string
	check(t, n.EachID(func(id string) { ids = append(ids, id) }))
	same(t, "the list", ids, []string{"b", "a", "c"})
}

// A Local that counts its erasures.
type erasures struct {
	Local
	count int
}

func (e *erasures) EraseDeleted() error {
	e.count++
	return nil
}

func TestErasureThatACrashCutShortIsMadeUp(t *testing.T) {
	n := newNode(t)
	check(t, n.update(creation("lic", "key")))
	forgotten := editAt(n.get("lic"), epoch, func(r *Record) { r.Forget(epoch) })
	check(t, n.saveLocal(t.Context(), []Change{{Before: n.get("lic"), After: forgotten}}))
	local := &erasures{Local: n.config.Local}
	for range 2 {
		check(t, Open(Config{Local: local}).EraseForgotten())
	}
	same(t, "erasures in two starts", local.count, 1)
}
