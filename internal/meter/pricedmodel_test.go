package meter

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

var modelCycle = ledger.Cycle{Anchor: 31}

// A pricedModel also pays for each charge, by the rules as the manual gives them.
type pricedModel struct {
	*model
	grants []*modelGrant
	bills  []bill
	// ordered has a fleet's store record each commit before the next, so that the bills can be foretold.
	ordered bool
	// overshot is set once a request may have used units that another node holds.
	overshot bool
	// vague is set once a quota was passed while the row may have had no pricing, and so may not tell overage apart.
	vague bool
}

type modelGrant struct {
	ref          string
	units, spent int64
	expires      time.Time
	withdrawn    bool
}

type bill struct {
	hour ledger.Hour
	ledger.Tally
}

// exact reports whether the row must have just the model's bills.
func (m *pricedModel) exact() bool { return m.lost == 0 && !m.vague && (m.ordered || !m.shared) }

func (m *pricedModel) billed(p policy.Period, hour ledger.Hour) (sum ledger.Tally) {
	for _, b := range m.bills {
		if modelCycle.SamePeriod(p, b.hour, hour) {
			sum.Add(b.Tally)
		}
	}
	return sum
}

func (m *pricedModel) allowed(l policy.Limit, hour ledger.Hour) int64 {
	used := m.billed(l.Period, hour)
	return max(l.Ceiling()-used.Used+used.FromCredit, 0)
}

func (m *pricedModel) room(l policy.Limit, hour ledger.Hour) int64 {
	used := m.billed(l.Period, hour)
	return min(max(l.Max-used.Used+used.FromCredit+used.Overage, 0), m.allowed(l, hour))
}

func (m *pricedModel) included(limits policy.Limits, hour ledger.Hour) int64 {
	units := int64(math.MaxInt64)
	for _, l := range limits {
		units = min(units, m.room(l, hour))
	}
	return units
}

func (m *pricedModel) ended() (ended []*modelGrant) {
	for _, g := range m.grants {
		if g.withdrawn || !g.expires.After(m.now()) {
			ended = append(ended, g)
		}
	}
	return ended
}

// usable returns the grants but for those that have ended, in the order in which they pay.
func (m *pricedModel) usable(ended []*modelGrant) []*modelGrant {
	grants := slices.DeleteFunc(slices.Clone(m.grants), func(g *modelGrant) bool { return slices.Contains(ended, g) })
	slices.SortStableFunc(grants, func(a, b *modelGrant) int { return a.expires.Compare(b.expires) })
	return grants
}

// capacity returns how many more units limits allow, if nothing is in flight.
func (m *pricedModel) capacity(limits policy.Limits, hour ledger.Hour) int64 {
	units := int64(1e12)
	for _, l := range limits {
		units = min(units, m.allowed(l, hour))
	}
	for _, g := range m.usable(m.ended()) {
		units += g.units - g.spent
	}
	return units
}

func (m *pricedModel) inFlight(match func(*charge) bool) (units int64) {
	for _, c := range m.charges {
		if c.reservation != nil && match(c) {
			units += c.units
		}
	}
	return units
}

func (m *pricedModel) flush() {
	for _, n := range m.live {
		n.fault.Store(int32(healthy))
		_ = n.Flush(nil) // the comparison shows a failure
	}
}

func (m *pricedModel) request(t *rapid.T) {
	n := rapid.SampledFrom(m.live).Draw(t, "node")
	limits := rapid.SampledFrom(m.blocks).Draw(t, "block")
	if m.shared && m.ordered {
		m.flush()
	}
	hour := ledger.HourOf(m.now())
	capacity, all := m.capacity(limits, hour), m.inFlight(func(*charge) bool { return true })
	cost := rapid.SampledFrom([]int64{0, 1, 1, 3, 40, 500, min(m.included(limits, hour), 1e5), min(capacity-all, 1e5)}).Draw(t, "cost")
	cost = max(cost+rapid.SampledFrom([]int64{0, 0, -2, 1}).Draw(t, "off by"), 0)
	ended, before := m.ended(), m.now()
	reservation, err := n.reserve(limits, cost, m.blocks...)
	steady := m.exact() && len(m.ended()) == len(ended) && ledger.HourOf(m.now()) == hour
	switch _, refused := errors.AsType[*Exceeded](err); {
	case err == nil:
		current := m.inFlight(func(c *charge) bool { return c.hour == hour })
		if steady && len(limits) > 0 && cost > 0 && cost+current > capacity && !m.overshot {
			t.Fatalf("admitted %d beside %d under %+v, which have %d left", cost, current, limits, capacity)
		}
		m.overshot = m.overshot || m.shared && len(m.blocks) > 1
		m.ordered = m.ordered && (steady || m.now().Equal(before))
		m.charges = append(m.charges, &charge{reservation: reservation, node: n, hour: reservation.hour, units: cost, pay: func(c *charge) {
			m.pay(c, limits, ended)
		}})
	case refused:
		earlier := m.inFlight(func(c *charge) bool { return c.hour != hour }) // which may count against the quota and the credits
		if steady && cost+all+earlier+m.unreleased <= capacity && n.isHealthy() {
			t.Fatalf("refused %d beside %d under %+v, which have %d left", cost, all, limits, capacity)
		}
	case !n.isHealthy():
	case !errors.Is(err, ErrHeldElsewhere) || m.allHealthy() && m.lost == 0:
		t.Fatalf("with nothing in its way, a request got: %v", err)
	}
}

func (m *pricedModel) pay(c *charge, limits policy.Limits, ended []*modelGrant) {
	if m.shared && m.ordered || len(m.bills) > 0 && c.hour < m.bills[len(m.bills)-1].hour { // one write records the earlier hour first
		m.flush()
	}
	b := bill{c.hour, ledger.Tally{Used: c.units}}
	owed := max(c.units-m.included(limits, c.hour), 0)
	for _, g := range m.usable(ended) {
		part := min(owed, g.units-g.spent)
		g.spent += part
		b.FromCredit += part
		owed -= part
	}
	b.Overage = owed
	m.vague = m.vague || owed > 0 && len(m.grants) == 0 && !limits.HasOverage()
	m.bills = append(m.bills, b)
}

func (m *pricedModel) commit(t *rapid.T) {
	open := slices.DeleteFunc(slices.Clone(m.charges), func(c *charge) bool { return c.reservation == nil })
	if len(open) == 0 {
		t.Skip()
	}
	c := rapid.SampledFrom(open).Draw(t, "charge")
	used := rapid.SampledFrom([]int64{c.units, c.units, c.units, 0, c.units / 3, c.units + 50}).Draw(t, "used")
	if m.shared && c.units == 0 { // with no lease, its node may have missed a grant or a withdrawal
		used = 0
	}
	if !c.node.isHealthy() {
		m.unreleased += c.units
	}
	m.overshot = m.overshot || m.shared && used > c.units
	c.units = used
	c.close()
}

// change makes one twice, of which the first may fail or go unanswered.
func (m *pricedModel) change(t *rapid.T, do func(*node) (bool, error)) {
	if m.shared && m.ordered {
		m.flush()
	}
	n := rapid.SampledFrom(m.live).Draw(t, "node")
	if _, err := do(n); err != nil {
		m.heal(t)
	}
	if _, err := do(n); err != nil {
		t.Fatal(err)
	}
}

func (m *pricedModel) grant(t *rapid.T) {
	g := &modelGrant{ref: strconv.Itoa(len(m.grants)), units: rapid.SampledFrom([]int64{1, 30, 600, 5000}).Draw(t, "units"), expires: time.Unix(1<<40, 0)}
	var expires time.Time
	if lasts := rapid.SampledFrom([]time.Duration{0, 0, 90 * time.Second, 2 * time.Hour, 30 * 24 * time.Hour}).Draw(t, "lasts"); lasts > 0 {
		expires = m.now().Add(lasts)
		g.expires = expires
	}
	m.change(t, func(n *node) (bool, error) { return n.Grant(context.Background(), testKey, g.ref, g.units, expires) })
	m.grants = append(m.grants, g)
}

func (m *pricedModel) withdraw(t *rapid.T) {
	if len(m.grants) == 0 {
		t.Skip()
	}
	g := rapid.SampledFrom(m.grants).Draw(t, "grant")
	m.change(t, func(n *node) (bool, error) { return n.Withdraw(context.Background(), testKey, g.ref) })
	g.withdrawn = g.withdrawn || g.expires.After(m.now())
}

func (m *pricedModel) reload(t *rapid.T) {
	m.model.reload(t)
	for _, limits := range m.blocks {
		for i := range limits {
			limits[i].Overage = rapid.SampledFrom([]int64{0, 0, 50, 2000, policy.Unlimited}).Draw(t, "overage")
		}
	}
	if len(m.blocks) > 1 && rapid.Bool().Draw(t, "a block with no quota") {
		m.blocks[1] = nil
	}
}

func (m *pricedModel) jump(t *rapid.T) {
	for _, c := range m.charges {
		if m.shared && c.reservation != nil && c.hour < ledger.HourOf(m.now()) { // to the others, a jump is an absence that outlasts its holder
			c.close()
		}
	}
	m.heal(t)
	m.offset.Add(int64(rapid.SampledFrom([]time.Duration{3 * time.Minute, time.Hour, 24 * time.Hour, 28 * 24 * time.Hour}).Draw(t, "by")))
	if m.shared {
		time.Sleep((sweepRounds + 2) * flushEvery)
	}
}

// addsUp holds at every step.
func (m *pricedModel) addsUp(t *rapid.T) {
	m.recorded(t, false)
	row := m.row()
	s, total := row.Statement(), row.Tally(policy.Total)
	var granted int64
	for _, g := range m.grants {
		granted += g.units
	}
	if s.Granted != granted || s.Spent+s.Expired+s.Withdrawn+s.Left != granted || min(s.Spent, s.Expired, s.Withdrawn, s.Left) < 0 {
		t.Fatalf("%d were granted, and the statement has %+v", granted, s.Balance)
	}
	if total.FromCredit != s.Spent || total.FromCredit+total.Overage > total.Used {
		t.Fatalf("%d credits are spent, and the usage is %+v", s.Spent, total)
	}
	var days ledger.Tally
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, past := range slices.Concat(m.past, row.Past, row.Latest()) {
		if past.Period == policy.Day {
			*days.Part(past.Part) += past.Used
		}
	}
	if days != total {
		t.Fatalf("the days add up to %+v, and the total is %+v", days, total)
	}
}

// matches compares all figures, once every node has stored its usage.
func (m *pricedModel) matches(t *rapid.T) {
	m.heal(t)
	if !m.exact() {
		return
	}
	snapshot := must(m.live[0].Snapshot(context.Background(), Request{Key: testKey, IssuedAt: time.Date(2026, 1, 31, 0, 0, 0, 0, time.UTC)}))
	for i, g := range m.grants {
		want := ledger.Balance{Granted: g.units, Spent: g.spent}
		switch rest := g.units - g.spent; {
		case g.withdrawn:
			want.Withdrawn = rest
		case !g.expires.After(m.now()):
			want.Expired = rest
		default:
			want.Left = rest
		}
		if got := snapshot.Credits.Grants[i].Balance; got != want {
			t.Fatalf("grant %d: got %+v, want %+v", i, got, want)
		}
	}
	row := m.row()
	for p := range ledger.Periods {
		if got, want := row.Tally(p), m.billed(p, row.Hour); got != want {
			t.Fatalf("%v: got %+v, want %+v", p, got, want)
		}
	}
}

func checkPricedModel(t *rapid.T, dir string, nodes int) {
	m := &pricedModel{model: newModel(dir, nodes), ordered: rapid.IntRange(0, 3).Draw(t, "ordered") > 0}
	defer m.end()
	m.reload(t)
	actions := m.actions()
	maps.Copy(actions, map[string]func(*rapid.T){
		"commit": m.commit, "commit 2": m.commit, "commit 3": m.commit, "reload": m.reload, "a second passes": m.matches, "jump": m.jump,
		"grant": m.grant, "grant 2": m.grant, "withdraw": m.withdraw, "": m.addsUp,
	})
	for i := range 6 {
		actions["request "+strconv.Itoa(i+1)] = m.request
	}
	t.Repeat(actions)
	synctest.Wait()
	m.matches(t)
}

func TestOneNodeFollowsThePricedModel(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) { rapid.SyncTest(t, func(t *rapid.T) { checkPricedModel(t, dir, 1) }) })
}

func TestFleetFollowsThePricedModel(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) { rapid.SyncTest(t, func(t *rapid.T) { checkPricedModel(t, dir, 3) }) })
}
