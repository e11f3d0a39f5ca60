package record

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/verify"
)

var errCut = errors.New("cut off")

// A link is one node's way to a fleet whose store is an embedded one. The
// integration tests put Redis in its place.
type link struct {
	db     *bolt.DB
	sealer *store.Sealer
	cut    atomic.Bool
	// loseReply makes the next swap fail after it has been made.
	loseReply    atomic.Bool
	withoutSeats atomic.Int64
}

func (l *link) Collection(name string) store.Collection { return linked{l.db.Collection(name), l} }
func (l *link) Sealer() *store.Sealer                   { return l.sealer }
func (l *link) CheckNodes(context.Context) error        { return l.Err() }
func (l *link) WithoutSeats() int                       { return int(l.withoutSeats.Load()) }
func (*link) AllowOnError() bool                        { return false }

func (l *link) Err() error {
	if l.cut.Load() {
		return errCut
	}
	return nil
}

type linked struct {
	store.Collection
	link *link
}

func (c linked) Get(ctx context.Context, key string) ([]byte, error) {
	if err := c.link.Err(); err != nil {
		return nil, err
	}
	return c.Collection.Get(ctx, key)
}

func (c linked) List(ctx context.Context, after string, limit int) ([]store.Item, error) {
	if err := c.link.Err(); err != nil {
		return nil, err
	}
	return c.Collection.List(ctx, after, limit)
}

func (c linked) CompareAndSwap(ctx context.Context, swaps ...store.Swap) (bool, error) {
	swapped, err := c.Collection.CompareAndSwap(ctx, swaps...)
	if c.link.loseReply.Swap(false) {
		return false, errCut
	}
	return swapped, err
}

func newLink(db *bolt.DB, secret string) *link {
	return &link{db: db, sealer: store.NewSealer([]byte(secret), nil)}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("it never happened that " + what)
		}
	}
}

func (n *node) join(l *link) *node {
	n.Join(l, true)
	eventually(n.t, "the node is in sync", func() bool { return n.Status().InSync })
	return n
}

func (n *node) stored(id string) *Record { return must(n.readLocal(n.t.Context(), id))[0] }

func (n *node) count() (records int) {
	check(n.t, n.EachID(func(string) { records++ }))
	return records
}

func (n *node) viewError(id string) error {
	return n.View(n.t.Context(), new(View), nil, &verify.License{ID: id, Source: "keysat"}, []cache.Digest{{}})
}

func (n *node) view(slot *Slot, lic *verify.License, keys ...cache.Digest) *View {
	v := new(View)
	check(n.t, n.View(n.t.Context(), v, slot, lic, keys))
	return v
}

func TestNodesThatMeetKeepAllRecords(t *testing.T) {
	const each = batchSize + 100
	shared, a, b := openDB(t), newNode(t), newNode(t)
	for i, n := range []*node{a, b} {
		var edits []Edit
		for j := range each {
			id := fmt.Sprintf("%04d", 2*j+i)
			edits = append(edits, creation(id, id))
		}
		check(t, n.update(edits...))
		n.join(newLink(shared, "secret"))
	}
	eventually(t, "both have all", func() bool { return a.count() == 2*each && b.count() == 2*each })
	late := newNode(t).join(newLink(shared, "secret"))
	same(t, "records of a new node", late.count(), 2*each)
	same(t, "changes that its first copy has reported", late.reported.Load(), 0)
}

func TestChangesOnSeveralNodesAtOnceAllHold(t *testing.T) {
	shared := openDB(t)
	var nodes []*node
	var writers sync.WaitGroup
	for i := range 3 {
		n := newNode(t).join(newLink(shared, "secret"))
		nodes = append(nodes, n)
		writers.Go(func() {
			for j := range 8 {
				if err := n.update(edit("lic", func(r *Record) {
					if r.Labels == nil {
						r.Labels = map[string]string{}
					}
					r.Labels[fmt.Sprint(i, j)] = "set"
				})); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	for _, n := range nodes {
		eventually(t, "a node has all labels", func() bool { return len(n.stored("lic").Labels) == 24 })
	}
}

func TestChangeWhoseReplyIsLostStillArrives(t *testing.T) {
	l := newLink(openDB(t), "secret")
	n := newNode(t).join(l)
	l.loseReply.Store(true)
	if err := n.update(creation("lic", "key")); err == nil || errors.Is(err, ErrRefused) {
		t.Errorf("got %v, want an error that leaves the outcome open", err)
	}
	eventually(t, "the node reports the change as its own", func() bool { return n.own.Load() == 1 })

	suspend := edit("lic", func(r *Record) { r.Suspension = &Suspension{} })
	l.loseReply.Store(true)
	fails(t, "a second change", n.update(suspend), errCut)
	check(t, n.update(suspend))
	same(t, "suspended", n.stored("lic").Suspension != nil, true)
	same(t, "all changes and own ones, after a repeat", []int64{n.reported.Load(), n.own.Load()}, []int64{2, 2})
}

func TestNodeThatIsCutOff(t *testing.T) {
	shared := openDB(t)
	other, l := newNode(t).join(newLink(shared, "secret")), newLink(shared, "secret")
	check(t, other.update(edit("lic", func(r *Record) { r.Quota = "1 day" })))

	n := newNode(t)
	l.cut.Store(true)
	n.Join(l, true)
	fails(t, "a request before the first copy", n.viewError("lic"), errCut)
	n.Join(l, false)
	fails(t, "the same after a restart", n.viewError("lic"), errCut)
	l.cut.Store(false)
	eventually(t, "the node is in sync", func() bool { return n.Status().InSync })

	l.cut.Store(true)
	n.Join(l, false)
	check(t, errors.Join(n.viewError("lic"), n.viewError("one with no record")))
	fails(t, "a change", n.update(creation("new", "key")), ErrRefused)
	check(t, other.update(edit("lic", func(r *Record) { r.Quota = "2 day" })))
	l.cut.Store(false)
	eventually(t, "the node has caught up", func() bool { return n.stored("lic").Quota == "2 day" })
}

func TestRecordUnderAnotherSecretIsNeitherServedNorReplaced(t *testing.T) {
	shared := openDB(t)
	check(t, newNode(t).join(newLink(shared, "secret")).update(edit("lic", func(r *Record) { r.Suspension = &Suspension{} })))
	sealed := must(shared.Collection(Collection).Get(t.Context(), "id/lic"))

	n := newNode(t).join(newLink(shared, "another"))
	same(t, "unreadable", n.Status().Unreadable, 1)
	fails(t, "a request", n.viewError("lic"), store.ErrOtherSecret)
	check(t, n.viewError("one with no record"))
	fails(t, "a change", n.update(edit("lic", func(r *Record) { r.Quota = "1 day" })), ErrRefused)
	same(t, "left as it was", bytes.Equal(must(shared.Collection(Collection).Get(t.Context(), "id/lic")), sealed), true)
}

func TestAnyChangedByteOfASharedRecordShows(t *testing.T) {
	sealer := store.NewSealer([]byte("secret"), nil)
	value := sealShared(sealer, &Record{ID: "lic", Created: epoch, Product: "demo"})
	same(t, "under another id", openShared(sealer, "other", value).unreadable, store.ErrForged)
	for i := range value {
		changed := bytes.Clone(value)
		changed[i] ^= 1
		for _, damaged := range [][]byte{changed, value[:i]} {
			if c := openShared(sealer, "lic", damaged); c.plain != nil || c.unreadable == nil || c.foreign {
				t.Fatalf("byte %d: got %+v, want a damaged value that may be replaced", i, c)
			}
		}
	}
}

func TestCopyUnderTheWrongSecretIsRefused(t *testing.T) {
	shared, n := openDB(t), newNode(t)
	check(t, newNode(t).join(newLink(shared, "secret")).update(creation("the-fleets", "a key")))
	check(t, n.update(creation("own", "another key")))
	_, err := n.CopyTo(t.Context(), shared.Collection(Collection), store.NewSealer([]byte("wrong"), nil))
	fails(t, "the copy", err, store.ErrOtherSecret)
	same(t, "copied under the right one", must(n.CopyTo(t.Context(), shared.Collection(Collection), store.NewSealer([]byte("secret"), nil))), 1)
	same(t, "records of a new node", newNode(t).join(newLink(shared, "secret")).count(), 2)
}

func (n *node) ownView(id, key string, slot *Slot) (*verify.License, *View) {
	found := &verify.License{ID: id, Source: Registry}
	return found, n.view(slot, found, cache.Sum(key))
}

func TestKeyThatAnotherNodeHasJustTakenIsRefused(t *testing.T) {
	shared := openDB(t)
	a, b := newNode(t).join(newLink(shared, "secret")), newNode(t).join(newLink(shared, "secret"))
	for i := range 20 {
		key, results := fmt.Sprint("key ", i), make(chan error)
		for name, n := range map[string]*node{"a": a, "b": b} {
			go func() { results <- n.update(creation(fmt.Sprint(name, i), key)) }()
		}
		first, second := <-results, <-results
		if first != nil && second != nil || !errors.Is(errors.Join(first, second), ErrKeyInUse) {
			t.Fatalf("got %v and %v, want one license to get the key", first, second)
		}
	}
}

func TestKeyInTwoLicensesIsTheFirstOnesAndEndsWithEither(t *testing.T) {
	shared, a, b, slot := openDB(t), newNode(t), newNode(t), new(Slot)
	keyID := KeyID(cache.Sum("key"))
	check(t, a.update(creation("older", "key")))
	later := creation("later", "key")
	check(t, b.update(edit("later", func(r *Record) {
		_ = later.Apply(r) // it does not fail
		r.Keys[0].Created = epoch.Add(time.Hour)
	})))
	a.join(newLink(shared, "secret"))
	b.join(newLink(shared, "secret"))
	eventually(t, "both have both", func() bool { return a.count() == 2 && b.count() == 2 })
	for _, n := range []*node{a, b} {
		same(t, "the key's license", must(n.ByKey(t.Context(), keyID, true)).ID, "older")
	}
	found, v := b.ownView("later", "key", slot)
	same(t, "the license of a key that was in memory before", v.License.ID, "older")

	check(t, b.update(edit("later", func(r *Record) { r.Key(keyID).End(epoch, epoch) })))
	same(t, "the view after the key has ended in the other license", b.Cached(new(View), slot, found), false)
	_, v = b.ownView("later", "key", slot)
	same(t, "revoked", v.KeyRevoked(epoch), true)

	elsewhere := newNode(t)
	must(elsewhere.Import(t.Context(), "test", []*Record{b.stored("later"), b.stored("older")}))
	_, v = elsewhere.ownView("older", "key", nil)
	same(t, "revoked after an import", v.KeyRevoked(epoch), true)
}

func TestOnlyAChangeOfTheSecretSealsAgain(t *testing.T) {
	shared, old, next := openDB(t), []byte("old"), []byte("next")
	sealedWith := func(secret []byte) bool {
		return openShared(store.NewSealer(secret, nil), "lic", must(shared.Collection(Collection).Get(t.Context(), "id/lic"))).plain != nil
	}
	a := newNode(t).join(&link{db: shared, sealer: store.NewSealer(old, next)})
	check(t, a.update(creation("lic", "key")))
	newNode(t).join(&link{db: shared, sealer: store.NewSealer(next, old)})
	same(t, "sealed with the joining node's secret", sealedWith(next), true)
	a.follower.Load().fallBehind()
	eventually(t, "the first node has compared all", func() bool { return a.Status().InSync })
	same(t, "still so", sealedWith(next), true)
}
