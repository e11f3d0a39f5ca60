package meter

import (
	"errors"
	"flag"
	"os"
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
	os.Exit(m.Run())
}

// A charge is a request that was admitted.
type charge struct {
	reservation *Reservation // nil once it has committed, or its node has died
	node        *node
	hour        ledger.Hour
	units       int64
	// committed is when it was, or zero. orphan is set if its node died too soon after.
	committed time.Time
	orphan    bool
}

// A model is the plain list of charges, against which the meters are held.
type model struct {
	*world
	live    []*node
	limits  policy.Limits
	charges []*charge
	latest  ledger.Hour
	// mayLose is the most that crashes can have cost the customer.
	mayLose, largest int64
}

func (m *model) committed(p policy.Period, hour ledger.Hour) (sum int64) {
	for _, c := range m.charges {
		if c.hour.SamePeriod(p, hour, 31) {
			sum += c.units
		}
	}
	return sum
}

func (m *model) request(t *rapid.T) {
	n := rapid.SampledFrom(m.live).Draw(t, "node")
	cost := rapid.SampledFrom([]int64{0, 1, 1, 1, 3, 40, 700}).Draw(t, "cost")
	reservation, err := n.reserve(m.limits, cost)
	if err == nil {
		for _, l := range m.limits {
			if used := m.committed(l.Period, reservation.hour); cost > 0 && used+cost > l.Max {
				t.Fatalf("admitted %d on top of %d under %v", cost, used, l)
			}
		}
		if !m.shared && cost > 0 {
			if reservation.hour < m.latest {
				t.Fatal("a request was charged to an earlier hour than the one before it")
			}
			m.latest = reservation.hour
		}
		m.charges = append(m.charges, &charge{reservation: reservation, node: n, hour: reservation.hour, units: cost})
		return
	}
	over, ok := errors.AsType[*Exceeded](err)
	switch {
	case !ok && fault(n.fault.Load()) == healthy:
		t.Fatalf("a healthy store gave %v", err)
	case ok && !m.shared:
		s, a, _ := n.lock(testKey)
		hour := a.hour
		s.Unlock()
		hour = max(hour, m.row().Hour)
		if used := m.committed(over.Period, hour); used+m.mayLose+cost <= over.Max {
			t.Fatalf("refused %d on top of %d under %v, of which %d may be lost", cost, used, over.Limit, m.mayLose)
		}
	}
}

func (m *model) commit(t *rapid.T) {
	open := slices.DeleteFunc(slices.Clone(m.charges), func(c *charge) bool { return c.reservation == nil })
	if len(open) == 0 {
		t.Skip()
	}
	c := rapid.SampledFrom(open).Draw(t, "charge")
	if rapid.IntRange(0, 3).Draw(t, "refund") == 0 {
		c.units = 0
	}
	c.close()
}

func (c *charge) close() {
	c.reservation.Commit(c.units)
	c.reservation.Close()
	c.reservation, c.committed = nil, time.Now()
}

func (m *model) restart(t *rapid.T, crash bool) {
	i := rapid.IntRange(0, len(m.live)-1).Draw(t, "node")
	n := m.live[i]
	failing := fault(n.fault.Load()) != healthy
	if failing && !m.shared {
		t.Skip() // no bound holds on what a broken disk loses
	}
	for _, c := range m.charges {
		switch {
		case c.node != n:
		case crash || failing:
			c.reservation, c.orphan = nil, failing || c.committed.IsZero() || time.Since(c.committed) < time.Second
		case c.reservation != nil:
			c.close()
		}
	}
	if crash {
		n.crash()
		m.mayLose += m.largest / 100
	} else if err := n.Close(); err != nil && !failing {
		t.Fatal(err)
	}
	m.live[i] = m.start()
}

func (m *model) reload(t *rapid.T) {
	m.limits = nil
	if m.shared {
		m.heal(t) // a fleet follows new limits within a second
	}
	for _, p := range rapid.SliceOfNDistinct(rapid.IntRange(0, int(policy.Total)), 1, 3, rapid.ID).Draw(t, "periods") {
		most := rapid.SampledFrom([]int64{0, 3, 50, 1000, 2500}).Draw(t, "max")
		m.limits, m.largest = append(m.limits, quota(most, policy.Period(p))...), max(m.largest, most)
	}
}

// recorded checks the row against what has committed. If whole, nothing may be
// missing but what a crash took with it.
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
	for _, past := range slices.Concat(m.past, row.Past) {
		if past.Period == policy.Day {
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
}

func checkModel(t *rapid.T, nodes int) {
	m := &model{world: newWorld(nodes > 1, "2027-01-30 22:59:58")}
	defer m.end()
	for range nodes {
		m.live = append(m.live, m.start())
	}
	m.reload(t)
	lostReplies := false
	t.Repeat(map[string]func(*rapid.T){
		"request": m.request, "request 2": m.request, "request 3": m.request, "commit": m.commit, "commit 2": m.commit,
		"reload": m.reload, "a second passes": m.heal,
		"stop":  func(t *rapid.T) { m.restart(t, false) },
		"crash": func(t *rapid.T) { m.restart(t, true) },
		"break": func(t *rapid.T) {
			f := rapid.Int32Range(int32(refusing), int32(losingReplies)).Draw(t, "fault")
			if !m.shared {
				f = int32(refusing)
			}
			rapid.SampledFrom(m.live).Draw(t, "node").fault.Store(f)
			lostReplies = lostReplies || fault(f) == losingReplies
		},
		"jump": func(t *rapid.T) {
			if lostReplies { // a reply is made up for only within holderTTL
				m.heal(t)
			}
			const day = 24 * time.Hour
			m.offset.Add(int64(rapid.SampledFrom([]time.Duration{3 * time.Minute, time.Hour, day, 28 * day, -time.Hour, -2 * day}).Draw(t, "by")))
		},
		"": func(t *rapid.T) { m.recorded(t, false) },
	})
	m.heal(t)
}

func TestOneNodeFollowsTheModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { rapid.SyncTest(t, func(t *rapid.T) { checkModel(t, 1) }) })
}

func TestFleetFollowsTheModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { rapid.SyncTest(t, func(t *rapid.T) { checkModel(t, 3) }) })
}
