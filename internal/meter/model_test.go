package meter

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // unless the command line says otherwise
	_ = flag.Set("rapid.nofailfile", "true")
	_ = flag.Set("rapid.steps", "80")
	os.Exit(m.Run())
}

// A charge is a request that was admitted.
type charge struct {
	reservation *Reservation // nil once it has committed, or its node has died
	node        *node
	hour        ledger.Hour
	units       int64
	// committed is when it was, or zero. orphan is set if the power was cut before it was safe.
	committed time.Time
	orphan    bool
	// pay, if set, is called just before it commits.
	pay func(*charge)
}

// A model is the plain list of charges, against which the meters are held.
type model struct {
	*world
	live []*node
	// blocks has the limits of each block on the meter.
	blocks  []policy.Limits
	reloads int
	charges []*charge
	latest  ledger.Hour
	// lost is the most that power cuts can have cost the customer, and largest the largest quota so far.
	lost, largest int64
	// unreleased is what nodes have refunded, but could not tell the store of.
	unreleased int64
	// overtaken is set once a block's request may have passed another block's quota while a node could not be asked.
	overtaken bool
}

// charged returns the units that are used or in flight, in the period that holds hour.
func (m *model) charged(p policy.Period, hour ledger.Hour) (sum int64) {
	for _, c := range m.charges {
		if (ledger.Cycle{Anchor: 31}).SamePeriod(p, c.hour, hour) {
			sum += c.units
		}
	}
	return sum
}

func (n *node) isHealthy() bool { return fault(n.fault.Load()) == healthy }

func (m *model) allHealthy() bool {
	return !slices.ContainsFunc(m.live, func(n *node) bool { return !n.isHealthy() })
}

func (m *model) request(t *rapid.T) {
	n := rapid.SampledFrom(m.live).Draw(t, "node")
	limits := rapid.SampledFrom(m.blocks).Draw(t, "block")
	cost := rapid.SampledFrom([]int64{0, 1, 1, 1, 3, 40, 500, 700}).Draw(t, "cost")
	if rapid.IntRange(0, 3).Draw(t, "near the end") == 0 { // where other nodes' leases matter
		cost = 1e9
		for _, l := range limits {
			cost = min(cost, l.Max-m.charged(l.Period, max(m.latest, ledger.HourOf(m.now()))))
		}
		cost = max(cost+rapid.Int64Range(-8, 1).Draw(t, "past it"), 0)
	}
	reservation, err := n.reserve(limits, cost, m.blocks...)
	over, refused := errors.AsType[*Exceeded](err)
	switch {
	case err == nil:
		m.admitted(t, &charge{reservation: reservation, node: n, hour: reservation.hour, units: cost})
	case refused:
		var hour ledger.Hour
		n.with(testKey, func(a *account) { hour = a.hour })
		if used := m.charged(over.Period, hour); used+m.lost+m.unreleased+cost <= over.Max {
			t.Fatalf("refused %d on top of %d under %v, of which %d may be lost", cost, used, over.Limit, m.lost+m.unreleased)
		}
	case !n.isHealthy():
	case !errors.Is(err, ErrHeldElsewhere) || m.allHealthy() && m.lost == 0:
		t.Fatalf("with nothing in its way, a request got: %v", err)
	}
}

func (m *model) admitted(t *rapid.T, c *charge) {
	for _, l := range c.reservation.Limits {
		if used := m.charged(l.Period, c.hour); c.units > 0 && used+c.units > l.Max && !m.overtaken {
			t.Fatalf("admitted %d on top of %d under %v", c.units, used, l)
		}
	}
	m.overtaken = m.overtaken || m.shared && len(m.blocks) > 1 && !m.allHealthy()
	if !m.shared && c.units > 0 && c.hour < m.latest {
		t.Fatal("a request was charged to an earlier hour than the one before it")
	}
	if c.units > 0 {
		m.latest = max(m.latest, c.hour)
	}
	m.charges = append(m.charges, c)
}

func (m *model) commit(t *rapid.T) {
	open := slices.DeleteFunc(slices.Clone(m.charges), func(c *charge) bool { return c.reservation == nil })
	if len(open) == 0 {
		t.Skip()
	}
	c := rapid.SampledFrom(open).Draw(t, "charge")
	if rapid.IntRange(0, 2).Draw(t, "refund") == 0 {
		if m.shared && !c.node.isHealthy() {
			m.unreleased += c.units
		}
		c.units = 0
	}
	c.close()
}

func (c *charge) close() {
	if c.pay != nil {
		c.pay(c)
	}
	c.reservation.Commit(c.units)
	c.reservation.Close()
	c.reservation, c.committed = nil, time.Now()
}

// restart ends a node's process, and starts the next on its data directory.
func (m *model) restart(t *rapid.T, end func(*rapid.T, *node)) {
	i := rapid.IntRange(0, len(m.live)-1).Draw(t, "node")
	n := m.live[i]
	end(t, n)
	next := n.again()
	for _, c := range m.charges {
		if c.node != n {
			continue
		}
		c.node = next
		if c.reservation != nil { // it was in flight, and so is refunded
			c.reservation, c.units = nil, 0
		}
	}
	m.live[i] = next
	synctest.Wait()
}

func (m *model) exit(t *rapid.T, n *node) {
	for _, c := range m.charges {
		if c.node == n && c.reservation != nil {
			c.close()
		}
	}
	healthy := n.isHealthy()
	if err := n.exit(); err != nil && healthy {
		t.Fatal(err)
	}
}

func (m *model) kill(t *rapid.T, n *node) {
	if n.isHealthy() && rapid.Bool().Draw(t, "in a write") {
		n.fault.Store(rapid.Int32Range(int32(dyingBefore), int32(dyingAfter)).Draw(t, "when"))
		n.Meter.Recall(testKey)
		n.Resync(testKey)
		synctest.Wait()
	}
	n.crash()
}

func (m *model) cutPower(t *rapid.T, n *node) {
	if !n.isHealthy() || rapid.IntRange(0, 3).Draw(t, "rarely") > 0 { // what is lost makes the other checks looser
		m.kill(t, n)
		return
	}
	m.heal(t)
	m.lost += m.largest/lossDivisor + 1
	for _, c := range m.charges {
		if c.node == n && c.reservation != nil {
			m.lost += c.units
			if rapid.Bool().Draw(t, "commits at the last moment") {
				c.close()
				c.orphan = true
			}
		}
	}
	n.cutPower()
}

func (m *model) reload(t *rapid.T) {
	m.reloads++
	if m.shared {
		m.heal(t)
	}
	if m.shared && m.reloads%2 == 0 { // a node that sleeps through two reloads sees neither
		for _, n := range m.live {
			_ = n.Sync() // it is healthy
		}
	}
	m.blocks = make([]policy.Limits, rapid.IntRange(1, 2).Draw(t, "blocks"))
	for i := range m.blocks {
		for _, p := range rapid.SliceOfNDistinct(rapid.IntRange(0, int(policy.Total)), 1, 2, rapid.ID).Draw(t, "periods") {
			most := rapid.SampledFrom([]int64{0, 3, 100, 1000, 1000, 2500, 2500, 40_000}).Draw(t, "max")
			m.blocks[i] = append(m.blocks[i], quota(most, policy.Period(p))...)
			m.largest = max(m.largest, most)
		}
	}
}

// recorded checks the row against what has committed. If whole, nothing may be
// missing but what a power cut took with it.
func (m *model) recorded(t *rapid.T, whole bool) {
	synctest.Wait()
	var most, least int64
	for _, c := range m.charges {
		if !c.committed.IsZero() {
			most += c.units
			if whole && !c.orphan {
				least += c.units
			}
		}
	}
	row := m.row()
	if got := row.Used[policy.Total]; got > most || got < least {
		t.Fatalf("recorded %d, want %d to %d", got, least, most)
	}
	byDay := row.Used[policy.Day]
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, past := range slices.Concat(m.past, row.Past) {
		if past.Period == policy.Day && past.Part == ledger.All {
			byDay += past.Used
		}
	}
	if byDay != row.Used[policy.Total] {
		t.Fatalf("the days add up to %d, and the total is %d", byDay, row.Used[policy.Total])
	}
}

func (m *model) heal(t *rapid.T) {
	for _, n := range m.live {
		n.fault.Store(int32(healthy))
	}
	time.Sleep(time.Second)
	m.recorded(t, true)
	m.unreleased = 0
}

func (m *model) jump(t *rapid.T) {
	const day = 24 * time.Hour
	if m.shared { // a lost reply is made up for only within holderTTL
		m.heal(t)
	}
	m.offset.Add(int64(rapid.SampledFrom([]time.Duration{3 * time.Minute, time.Hour, day, 28 * day, 40 * day, -time.Hour, -2 * day}).Draw(t, "by")))
	if m.shared { // as time passes, nodes see that they are idle before others take them for dead
		time.Sleep((sweepRounds + 2) * flushEvery)
	}
}

func newModel(dir string, nodes int) *model {
	m := &model{world: newWorld(must(os.MkdirTemp(dir, "")), nodes > 1, "2027-01-30 22:59:58")}
	for range nodes {
		m.live = append(m.live, m.start())
	}
	return m
}

func (m *model) actions() map[string]func(*rapid.T) {
	actions := map[string]func(*rapid.T){
		"commit": m.commit, "commit 2": m.commit, "commit 3": m.commit, "reload": m.reload, "a second passes": m.heal, "jump": m.jump,
		"restart": func(t *rapid.T) {
			m.restart(t, rapid.SampledFrom([]func(*rapid.T, *node){m.kill, m.exit, m.cutPower}).Draw(t, "how"))
		},
		"break": func(t *rapid.T) {
			f := rapid.Int32Range(int32(refusing), int32(losingReplies)).Draw(t, "fault")
			if !m.shared {
				f = int32(refusing)
			}
			rapid.SampledFrom(m.live).Draw(t, "node").fault.Store(f)
		},
		"crowd": func(t *rapid.T) {
			rapid.SampledFrom(m.live).Draw(t, "node").SetCapacity(0)
			time.Sleep(3 * sweepRounds * flushEvery)
		},
		"": func(t *rapid.T) { m.recorded(t, false) },
	}
	for _, name := range []string{"1", "2", "3", "4", "5", "6"} {
		actions["request "+name] = m.request
	}
	return actions
}

func checkModel(t *rapid.T, dir string, nodes int) {
	m := newModel(dir, nodes)
	defer m.end()
	m.reload(t)
	t.Repeat(m.actions())
	m.heal(t)
}

func TestOneNodeFollowsTheModel(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) { rapid.SyncTest(t, func(t *rapid.T) { checkModel(t, dir, 1) }) })
}

func TestFleetFollowsTheModel(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) { rapid.SyncTest(t, func(t *rapid.T) { checkModel(t, dir, 3) }) })
}

// GoString keeps a failure's list of draws short.
func (c *charge) GoString() string { return fmt.Sprintf("%d units in hour %d", c.units, c.hour) }
func (n *node) GoString() string   { return filepath.Base(n.machine) }
