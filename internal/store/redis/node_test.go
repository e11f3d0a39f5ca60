package redis

import (
	"context"
	"strconv"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A member is a gateway that keeps nothing but revocations, in memory.
type member struct{ revoked *revocation.Set }

type nowhere struct{}

func (nowhere) DeleteRevocations(context.Context, []revocation.Entry) error { return nil }

func (nowhere) Revocations(context.Context, func(revocation.Entry)) error { return nil }
func (nowhere) PutRevocations(context.Context, []revocation.Entry) error  { return nil }

func newMember(t *testing.T) member {
	set, err := revocation.Load(nowhere{})
	check(t, err)
	return member{set}
}

func (member) Secret() []byte                                { return nil }
func (m member) Revocations() []revocation.Entry             { return m.revoked.Entries() }
func (m member) MergeRevocations(entries []revocation.Entry) { _, _ = m.revoked.Merge(entries...) }
func (member) OnRecall(ledger.Key)                           {}
func (member) Generation(string) string                      { return "" }
func (member) SaveGeneration(_, _ string)                    {}
func (member) OnDataLoss()                                   {}
func (member) FollowsRecords() bool                          { return true }
func (member) Log() *zap.Logger                              { return zap.NewNop() }

func join(t *testing.T, config Config) (*Node, member) {
	m := newMember(t)
	n := NewNode(config, m)
	check(t, n.Join())
	t.Cleanup(func() { n.Close() })
	return n, m
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	tick := time.NewTicker(10 * time.Millisecond)
	defer tick.Stop()
	for deadline := time.Now().Add(30 * time.Second); !done(); <-tick.C {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func revoked(id string) []revocation.Entry {
	return []revocation.Entry{{ID: id, Revoked: true, At: time.UnixMicro(1e15).UTC()}}
}

func TestMissedEventsLoseNothing(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	network, c := server.Proxy(), dial(t, configFor(t, server.URL))
	_, m := join(t, configFor(t, network.URL))
	network.Cut()
	for i := range 3 {
		check(t, c.PutRevocations(t.Context(), revoked(strconv.Itoa(i))))
	}
	check(t, server.Client.XTrimMaxLen(t.Context(), "tollgate:events:{fleet}", 1).Err())
	network.Restore()
	eventually(t, "the node has all three", func() bool { return m.revoked.Len() == 3 })
}

func TestNewNodeLearnsALongList(t *testing.T) {
	config := configFor(t, redistest.Start(t).URL)
	var entries []revocation.Entry
	for i := range 12_000 {
		entries = append(entries, revoked(strconv.Itoa(i))...)
	}
	check(t, dial(t, config).PutRevocations(t.Context(), entries))
	_, m := join(t, config)
	eventually(t, "the node has all", func() bool { return m.revoked.Len() == len(entries) })
}

// The master answers a revocation and dies before any node has read the event.
func TestRevocationThatAFailoverLosesIsPutBack(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	network := server.Proxy()
	n, m := join(t, configFor(t, network.URL))
	m.MergeRevocations(revoked("lost"))
	check(t, n.Share(t.Context(), nil)) // it succeeds and leaves no trace
	eventually(t, "the node waits for events", func() bool {
		return strings.Contains(server.Client.ClientList(t.Context()).Val(), "cmd=xread")
	})
	network.Cut()
	network.Restore()
	eventually(t, "Redis has it", func() bool { return server.Client.HExists(t.Context(), n.fleetKeys()[2], "lost").Val() })
}

func TestOneHungMasterKeepsAClusterDown(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t)
	config := configFor(t, cluster.URL)
	config.Timeout = time.Second
	n, _ := join(t, config)
	var hung *redistest.Server
	for _, master := range cluster.Masters {
		if master.Client.Exists(t.Context(), n.fleetKeys()[0]).Err() != nil {
			hung = master
		}
	}
	hung.Pause()
	n.markDown(errContended)
	if err := n.heartbeat(t.Context()); err == nil || n.Err() == nil {
		t.Error("the cluster is taken to be up, so requests wait for the hung master")
	}
	hung.Resume()
	eventually(t, "the cluster is up", func() bool { return n.Err() == nil })

	config.Address, _ = ParseAddress("redis://" + hung.Addr + "/1")
	if _, err := Dial(t.Context(), config); err == nil {
		t.Error("database 1 of a cluster is accepted")
	}
}

// alone is a [meter.Fleet] that recalls nothing.
type alone struct{}

func (alone) Err() error             { return nil }
func (alone) Size() int              { return 1 }
func (alone) WithoutReports() int    { return 0 }
func (alone) Outdated() int          { return 0 }
func (alone) Recall(ledger.Key)      {}
func (alone) Timeout() time.Duration { return time.Minute }
func (alone) AllowOnError() bool     { return false }

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func newMeter(t *testing.T, c *Conn) *meter.Meter {
	m := meter.New(meter.Config{Store: c, Fleet: alone{}, Now: func() time.Time { return noon }})
	t.Cleanup(func() { m.Close() })
	return m
}

func use(t *testing.T, m *meter.Meter, cost int64) {
	t.Helper()
	reservation := &meter.Reservation{Request: meter.Request{Key: someKey, Cost: cost}}
	check(t, m.Reserve(t.Context(), reservation, noon))
	reservation.Close()
}

func used(t *testing.T, c *Conn) int64 {
	t.Helper()
	stored, err := c.Row(t.Context(), someKey)
	check(t, err)
	row, err := ledger.Decode(stored)
	check(t, err)
	return row.Used[policy.Total]
}

func TestLostReplyCountsOnce(t *testing.T) {
	server := redistest.Start(t)
	network := server.Proxy()
	c := dial(t, configFor(t, network.URL))
	m := newMeter(t, c)
	use(t, m, 1)
	check(t, m.Flush(nil))
	for round := 1; round <= 3; round++ {
		network.LoseReply("tollgate:usage:")
		use(t, m, 10)
		_ = m.Flush(nil) // this write or a routine one runs into the loss
		same(t, "replies lost", network.Lost(), round)
		same(t, "used, unknown to the node", used(t, c), int64(1+10*round))
		check(t, m.Flush(nil))
		same(t, "used, after the retry", used(t, c), int64(1+10*round))
	}
}

func TestNodesPutBackALostRowInAnyOrder(t *testing.T) {
	for first := range 2 {
		server := redistest.Start(t)
		c := dial(t, configFor(t, server.URL))
		meters := []*meter.Meter{newMeter(t, c), newMeter(t, c)}
		for i, m := range meters {
			use(t, m, int64(5+i))
			check(t, m.Flush(nil))
		}
		check(t, server.Client.FlushAll(t.Context()).Err())
		for _, m := range []*meter.Meter{meters[first], meters[1-first]} {
			m.Rewrite()
			check(t, m.Flush(nil))
		}
		same(t, "used", used(t, c), 11)
	}
}
