package meter

import (
	"context"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Status is a limit as the customer sees it.
type Status struct {
	LimitState
	Used int64
	// Held is the part of a quota that is neither used nor remaining: requests
	// in flight have reserved it, or a node held it when it died.
	Held int64
	// Lost is the part of Held that dead nodes held.
	Lost int64
}

// Status returns the state of r's license under each of r.Limits, and charges nothing.
// refused is what [Meter.Reserve] would return for r.
func (m *Meter) Status(ctx context.Context, r Request) (all []Status, refused *Exceeded, err error) {
	if len(r.Limits) == 0 {
		return nil, nil, nil
	}
	defer crashOnPanic()
	now := m.config.Now()
	own, epoch := localView{anchor: r.IssuedAt.UTC().Day()}, uint64(0)
	s := m.shardOf(r.Key.License)
	s.Lock()
	a, err := s.find(r.Key)
	if a != nil {
		own, epoch = a.cloneOwn(now), a.epoch
	}
	s.Unlock()
	if err != nil {
		return nil, nil, err
	}
	own.advance(ledger.HourOf(now))
	stored, err := m.config.Store.Row(ctx, r.Key)
	if err != nil {
		return nil, nil, err
	}
	row, err := ledger.Decode(stored)
	if err != nil {
		return nil, nil, err
	}
	m.addOwn(row, &own, epoch, r.CycleDay, now)
	row.ExpireLeases(m.Expiry(), now.UnixMicro()) // the store waits longer, in case the node returns
	row.External.Observe(r.Reading)
	own.syncFrom(row, now, row.Held(everyHolder))
	for i := range r.Limits {
		l := &r.Limits[i]
		left := own.remaining(l, now)
		status := Status{LimitState: own.limitState(l, left, now), Used: l.Max - left}
		if l.Kind == policy.Quota { // what other nodes have to spare is still the customer's
			status.Used = row.Used[l.Period]
			if l.Period == policy.Total {
				status.Used = max(status.Used+row.External.Foreign, 0)
			}
			status.Lost = row.Lost[l.Period]
			status.Held = status.Lost + own.sumOwn(l.Period, reserved)
			status.Remaining = max(l.Max-status.Used-status.Held, 0)
		}
		all = append(all, status)
	}
	return all, own.refusal(&r, now), nil
}
