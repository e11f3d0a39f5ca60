package installation

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

const day = 24 * time.Hour

var epoch = time.Date(2030, 3, 1, 12, 0, 0, 0, time.UTC)

// A machine is a node with a clock that the test moves.
type machine struct {
	*Installation
	t      *testing.T
	config Config
	now    Reading
	sealer *store.Sealer
	used   map[string]int64
}

// A disk is a collection that counts its writes, and can fail.
type disk struct {
	store.Collection
	writes int
	down   bool
}

var errDown = errors.New("it is down")

func newDisk(t *testing.T) *disk {
	db := must(bolt.Open(t.TempDir()))
	t.Cleanup(func() { _ = db.Close() })
	return &disk{Collection: db.Collection(Collection)}
}

func (d *disk) GetAll(ctx context.Context, keys []string) ([][]byte, error) {
	if d.down {
		return nil, errDown
	}
	return d.Collection.GetAll(ctx, keys)
}

func (d *disk) CompareAndSwap(ctx context.Context, swaps ...store.Swap) (bool, error) {
	d.writes++
	return d.Collection.CompareAndSwap(ctx, swaps...)
}

func (d *disk) put(t *testing.T, key string, value []byte) {
	check(t, store.Update(t.Context(), d, func(values [][]byte) error { values[0] = value; return nil }, key))
}

func (d *disk) clone(t *testing.T) *disk {
	copied := newDisk(t)
	for _, item := range must(d.List(t.Context(), "", 10)) {
		copied.put(t, item.Key, item.Value)
	}
	return copied
}

func newMachine(t *testing.T) *machine {
	m := &machine{t: t, now: Reading{Wall: epoch}, sealer: store.NewSealer([]byte("secret"), nil)}
	m.config = Config{Local: newDisk(t), StoreMade: epoch, Clock: func() Reading { return m.now }, Sealer: func() *store.Sealer { return m.sealer }}
	m.boot()
	return m
}

// newSite is a machine with a site license that was issued a day ago.
func newSite(t *testing.T) *machine {
	m := newMachine(t)
	m.install(epoch.Add(-day))
	return m
}

func newNode(t *testing.T, redis *disk, wall time.Time) *machine {
	m := newMachine(t)
	m.now.Wall, m.config.Shared = wall, func() store.Collection { return redis }
	m.boot()
	m.NoteLicense("site", epoch.Add(-day))
	return m
}

func (m *machine) disk() *disk { return m.config.Local.(*disk) }

// boot starts a new process, as after a crash.
func (m *machine) boot() {
	m.now.Elapsed = 0
	m.Installation = must(Open(m.t.Context(), m.config))
}

// restart stops the gateway, and starts it with the clock moved by some time.
func (m *machine) restart(by time.Duration) {
	m.save()
	m.now.Wall = m.now.Wall.Add(by)
	m.boot()
	m.Time(m.now.Wall, time.Time{})
}

func (m *machine) save() { m.t.Helper(); check(m.t, m.Save(m.t.Context())) }

func (m *machine) move(wall, elapsed time.Duration) {
	m.t.Helper()
	m.now = Reading{m.now.Wall.Add(wall), m.now.Elapsed + elapsed}
	check(m.t, m.Tick(m.t.Context()))
}

func (m *machine) pass(d time.Duration) { m.t.Helper(); m.move(d, d) }

func (m *machine) setClock(by time.Duration) { m.t.Helper(); m.move(by, 0) }

func (m *machine) install(issued time.Time) {
	m.NoteLicense("site", issued)
	m.pass(0)
}

func (m *machine) timeIs(sinceEpoch time.Duration) {
	m.t.Helper()
	equal(m.t, "the time since the epoch", m.Time(m.now.Wall, time.Time{}).Sub(epoch), sinceEpoch)
}

func (m *machine) tryReport() ([]byte, error) {
	return m.Report(m.t.Context(), func(context.Context, string) (map[string]int64, error) { return m.used, nil })
}

func (m *machine) report() *Report { return must(Verify(must(m.tryReport()))) }

func (m *machine) stepsAre(want ...StepKind) {
	m.t.Helper()
	var got []StepKind
	for _, s := range m.report().Steps {
		got = append(got, s.Kind)
	}
	same(m.t, "the steps", got, want)
}

func breaksAre(t *testing.T, a, b *Report, want ...BreakKind) {
	t.Helper()
	for _, breaks := range [][]Break{Compare(a, b), Compare(b, a)} {
		var got []BreakKind
		for _, b := range breaks {
			got = append(got, b.Kind)
		}
		same(t, "the breaks", got, want)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func same[T comparable](t *testing.T, what string, got, want []T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got the error %v, want %v", err, want)
	}
}
