package notify

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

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

// pass moves the clock of a synctest bubble.
func pass(span time.Duration) {
	time.Sleep(span)
	synctest.Wait()
}

// A testStore is an embedded store that can be down, and counts the items that are read from it.
type testStore struct {
	*bolt.DB
	down         atomic.Bool
	read, writes atomic.Int64
}

func newStore(t testing.TB) *testStore {
	s := &testStore{DB: must(bolt.Open(t.TempDir()))}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func (s *testStore) Collection(name string) store.Collection {
	return testCollection{s.DB.Collection(name), s}
}

type testCollection struct {
	store.Collection
	store *testStore
}

var errDown = errors.New("it is down")

func (c testCollection) Get(ctx context.Context, key string) ([]byte, error) {
	values, err := c.GetAll(ctx, []string{key})
	if err != nil {
		return nil, err
	}
	return values[0], nil
}

func (c testCollection) GetAll(ctx context.Context, keys []string) ([][]byte, error) {
	if c.store.down.Load() {
		return nil, errDown
	}
	c.store.read.Add(int64(len(keys)))
	return c.Collection.GetAll(ctx, keys)
}

func (c testCollection) List(ctx context.Context, after string, limit int) ([]store.Item, error) {
	items, err := c.Collection.List(ctx, after, limit)
	c.store.read.Add(int64(len(items)))
	return items, err
}

func (c testCollection) CompareAndSwap(ctx context.Context, swaps ...store.Swap) (bool, error) {
	c.store.writes.Add(1)
	return c.Collection.CompareAndSwap(ctx, swaps...)
}

// A node is a gateway with one endpoint. It implements [stores] and [licenses].
type node struct {
	*Notifier
	t           *testing.T
	own, shared *testStore
	sealer      *store.Sealer
	records     *record.Store
	revoked     sync.Map
	scans       atomic.Int64
	endpoints   []Endpoint
	logs        *observer.ObservedLogs
	stop        func()
}

const endpointID = "0123456789abcdef"

func testSealer() *store.Sealer { return store.NewSealer([]byte("secret"), nil) }

// startNode takes nil for a node that stands alone.
func startNode(t *testing.T, shared *testStore, to Sender) *node {
	n := &node{t: t, own: newStore(t), shared: shared, sealer: testSealer(), stop: func() {}}
	n.records = record.Open(record.Config{
		Local: n.own.Local(record.Collection), Activity: n.own.Local(record.ActivityCollection), Log: zap.NewNop,
		OnChange: func(changes []record.Change, _ string) { n.RecordsChanged(changes) },
	})
	n.endpoints = []Endpoint{{ID: endpointID, Name: "test", Sender: to}}
	t.Cleanup(func() { n.stop() })
	n.reload()
	return n
}

func (n *node) reload() {
	n.stop()
	core, logs := observer.New(zap.InfoLevel)
	n.Notifier, n.logs = newNotifier(Config{Endpoints: n.endpoints, Log: zap.New(core)}, n, n), logs
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { n.Run(ctx) })
	n.stop = func() {
		cancel()
		running.Wait()
	}
	synctest.Wait()
}

func (n *node) Embedded() store.Backend { return n.own }
func (n *node) Sealer() *store.Sealer   { return n.sealer }

func (n *node) Backend() store.Backend {
	if n.shared != nil {
		return n.shared
	}
	return n.own
}

func (n *node) describe(ctx context.Context, id string) (customers.License, error) {
	lic := customers.License{ID: id, Email: id + "@example.com"}
	r, err := n.records.Get(ctx, id)
	if r != nil && r.Expires != nil {
		lic.CreatedAt, lic.ExpiresAt = &r.Created, new(r.Expires.UTC())
	}
	return lic, err
}

func (n *node) summaries(cursor string, visit func(*record.Summary) bool) error {
	n.scans.Add(1)
	return n.records.Summaries(cursor, visit)
}

func (n *node) barred(id string) bool {
	_, revoked := n.revoked.Load(id)
	return revoked
}

func (n *node) status() state.OutboxStatus { return n.Status()[0] }

func (n *node) logged(text string) int { return n.logs.FilterMessageSnippet(text).Len() }

type testEvent struct {
	name, id string
	mark     store.Mark
}

func (e testEvent) Describe() (string, map[string]any) {
	return e.name, map[string]any{"license_id": e.id}
}

func (e testEvent) Mark() store.Mark { return e.mark }

func created(id string) testEvent { return testEvent{name: state.Created, id: id} }

func manyCreated(n int) (events []state.Event) {
	for i := range n {
		events = append(events, created(fmt.Sprint("lic", i)))
	}
	return events
}

// An inbox is a [Sender] that notes each attempt.
type inbox struct {
	mu       sync.Mutex
	answer   func(context.Context, Message) error
	attempts []attempt
}

type attempt struct {
	Message
	at  time.Time
	err error
}

func failing(err error) *inbox {
	in := new(inbox)
	in.answerWith(err)
	return in
}

func (in *inbox) answerWith(err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.answer = func(context.Context, Message) error { return err }
}

func (in *inbox) Send(ctx context.Context, m Message) (err error) {
	in.mu.Lock()
	answer, at := in.answer, time.Now()
	in.mu.Unlock()
	if answer != nil {
		err = answer(ctx, m)
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	in.attempts = append(in.attempts, attempt{m, at, err})
	return err
}

func (in *inbox) all() []attempt {
	synctest.Wait()
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Clone(in.attempts)
}

// delivered returns the licenses of the messages that were accepted.
func (in *inbox) delivered() (ids []string) {
	for _, a := range in.all() {
		if a.err == nil {
			ids = append(ids, a.LicenseID())
		}
	}
	return ids
}
