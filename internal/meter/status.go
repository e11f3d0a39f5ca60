package meter

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Status is a limit as the customer sees it.
type Status struct {
	LimitState
	Used int64
	// FromCredit and Overage are the parts of Used that took nothing from the quota.
	// How much overage it allows is Limit.Overage.
	FromCredit, Overage int64
	// Held is the part of a quota that is neither used nor remaining: requests
	// in flight have reserved it, or a node held it when it died.
	Held int64
	// Lost is the part of Held that dead nodes held.
	Lost int64
	// Serves is Remaining with credits and overage. It means nothing for overage with no cap.
	Serves int64
}

// Unspent returns what usage has left of a quota, whether or not that is held.
func (s *Status) Unspent() int64 {
	return ledger.Tally{Used: s.Used, FromCredit: s.FromCredit, Overage: s.Overage}.Room(&s.Limit)
}

// A Snapshot is one row as a request finds it.
type Snapshot struct {
	// Limits has one for each of the request's.
	Limits []Status
	// Refused is what [Meter.Reserve] would return for the request.
	Refused *Exceeded
	// Payment is how its cost would be paid, if it is not refused.
	Payment ledger.Tally
	// Month is the usage in the calendar month.
	Month   ledger.Tally
	Credits ledger.Statement
	// CreditsHeld is the part of the credits left that is held, as for a quota.
	CreditsHeld int64
}

// Status is [Meter.Snapshot] for the limits alone. With none, it reads nothing.
func (m *Meter) Status(ctx context.Context, r Request) (all []Status, refused *Exceeded, err error) {
	if len(r.Limits) == 0 {
		return nil, nil, nil
	}
	s, err := m.Snapshot(ctx, r)
	return s.Limits, s.Refused, err
}

// Snapshot reads r's row, and charges nothing.
func (m *Meter) Snapshot(ctx context.Context, r Request) (s Snapshot, err error) {
	defer crashOnPanic()
	now := m.config.Now()
	m.dropOverage(&r)
	row, own, err := m.read(&r, now, func() ([]byte, error) { return m.config.Store.Row(ctx, r.Key) })
	if err != nil {
		return s, err
	}
	if r.Limits.HasOverage() {
		row.Price()
	}
	row.ExpireLeases(m.Expiry(), now.UnixMicro()) // the store waits longer, in case the node returns
	row.External.Observe(r.Reading)
	own.syncFrom(row, now, row.Held(everyHolder))
	s = Snapshot{Refused: own.refusal(&r, now), Payment: ledger.Tally{Used: r.Cost}, Month: row.Tally(policy.Month), Credits: row.Statement()}
	for i := range r.Limits {
		l := &r.Limits[i]
		if l.Kind != policy.Quota {
			left := own.remaining(&r, l, now)
			s.Limits = append(s.Limits, Status{LimitState: own.limitState(l, left, now), Used: l.Max - left})
			continue
		}
		status, beyond := own.quotaStatus(row, l, now)
		s.Limits = append(s.Limits, status)
		s.CreditsHeld = max(s.CreditsHeld, min(beyond, s.Credits.Left))
	}
	if own.priced != nil {
		s.Payment = new(ledger.TariffOf(r.Limits, 0)).Pay(r.Cost, &own.priced.used, s.Credits.Left)
	}
	return s, nil
}

// quotaStatus also returns what is held beyond the quota. What other nodes have to spare is still the customer's.
func (v *localView) quotaStatus(row *ledger.Row, quota *policy.Limit, now time.Time) (s Status, beyond int64) {
	used := row.Tally(quota.Period)
	if quota.Period == policy.Total {
		used.Used = max(used.Used+row.External.Foreign, 0)
	}
	s = Status{Used: used.Used, FromCredit: used.FromCredit, Overage: used.Overage, Lost: row.Lost[quota.Period]}
	s.Held = s.Lost + v.sumOwn(quota.Period, reserved)
	room := used.Room(quota)
	s.LimitState = v.limitState(quota, room-s.Held, now)
	s.Serves = max(min(used.Allowed(quota), boundless)+v.pricing().credits-s.Held, 0)
	if row.Pricing != nil {
		beyond = max(s.Held-room, 0)
		s.Held, s.Lost = min(s.Held, room), min(s.Lost, room)
	}
	return s, beyond
}

// read returns r's row with this node's usage in it, and this node's part. It changes neither.
func (m *Meter) read(r *Request, now time.Time, stored func() ([]byte, error)) (*ledger.Row, *localView, error) {
	own, epoch := new(localView), uint64(0)
	s := m.shardOf(r.Key.License)
	s.Lock()
	a, err := s.find(r.Key)
	if a != nil {
		*own, epoch = a.cloneOwn(now), a.epoch
	}
	s.Unlock()
	if err != nil {
		return nil, nil, err
	}
	own.startCycle(r)
	own.advance(ledger.HourOf(now))
	data, err := stored()
	if err != nil {
		return nil, nil, err
	}
	row, err := ledger.Decode(data)
	if err != nil {
		return nil, nil, err
	}
	m.addOwn(row, own, epoch, r.CycleDay, now)
	return row, own, nil
}

// A Day is the usage of one, in UTC.
type Day struct {
	Start time.Time
	ledger.Tally
}

// Days returns those from the given hour on that have usage in r's row, oldest first. It writes nothing.
func (m *Meter) Days(ctx context.Context, r Request, from ledger.Hour) (days []Day, err error) {
	defer crashOnPanic()
	var past []ledger.Past
	row, _, err := m.read(&r, m.config.Now(), func() (stored []byte, err error) {
		err = m.config.Store.Scan(ctx, r.Key.License, from, func(key ledger.Key, row []byte, rowPast []ledger.Past) error {
			if key.Meter == r.Key.Meter || key.Meter == ledger.UnknownMeter {
				stored, past = append([]byte{}, row...), rowPast
			}
			return nil
		})
		return stored, err
	})
	if err != nil {
		return nil, err
	}
	byStart := map[ledger.Hour]ledger.Tally{}
	for _, p := range slices.Concat(past, row.Past, row.Latest()) {
		if day := byStart[p.Start]; p.Period == policy.Day && p.Start >= from {
			*day.Part(p.Part) += p.Used
			byStart[p.Start] = day
		}
	}
	for _, start := range slices.Sorted(maps.Keys(byStart)) {
		days = append(days, Day{start.Time(), byStart[start]})
	}
	return days, nil
}
