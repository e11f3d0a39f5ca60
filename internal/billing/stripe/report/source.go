package report

import (
	"context"
	"crypto/rand"
	"maps"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

const (
	// restoreTime is what the nodes get to put their rows back into a Redis that has lost them.
	restoreTime = 3 * time.Second
	// minLease is the least time for which a node of a fleet counts as alive after a pass.
	minLease = 5 * time.Second
	// seenEvery is how often the activation in an embedded store is written.
	seenEvery = time.Hour
)

// An activation is what one store knows of one reporter. Its times are in Unix microseconds.
type activation struct {
	// Since is when reporting began. A row whose report is older starts again from its present usage.
	Since int64 `json:"since"`
	// Created is when the activation was made. All usage of a later license is to be billed.
	Created int64 `json:"created"`
	// Scanned is set once each row that the store had by then has a report.
	Scanned bool `json:"scanned,omitempty"`
	// Seen is the time of a recent pass.
	Seen int64 `json:"seen"`
	// Removed is set if a node of a fleet has run without the `report` since then.
	Removed bool `json:"removed,omitempty"`
	// Nodes has the end of each reporter's lease, in a fleet. Only a node knows which licenses it has
	// served, so whoever removes a lease that has expired reads all rows.
	Nodes map[string]int64 `json:"nodes,omitempty"`
}

// A source is a store with usage. A node of a fleet has two, since its own may have some from before it joined.
type source struct {
	state.Ledger
	reporter *Reporter
	// since is when this node was given the `report`, in Unix microseconds.
	since int64
	node  string
	watch *meter.Watch
	log   sentLog
	// due has the licenses that the next pass looks at.
	due     map[string]meter.Use
	scanDue bool
	// activation is as this reporter last stored it.
	activation activation
	// restoredAt is when the rows are taken to be back after a loss.
	restoredAt time.Time
}

func newSource(r *Reporter, l state.Ledger, since int64) *source {
	return &source{
		Ledger: l, reporter: r, since: since, node: rand.Text(), watch: l.Meter.Watch(r.config.Meter), log: logOf(l),
		due: map[string]meter.Use{}, scanDue: true,
	}
}

func (s *source) update(ctx context.Context, change func(*activation)) error {
	return update(ctx, s.log.Collection, activationPrefix+s.reporter.Name(), change)
}

// heartbeat reads and renews the activation.
func (s *source) heartbeat(ctx context.Context) error {
	var stored activation
	err := s.update(ctx, func(a *activation) {
		s.renew(a, time.Now().UnixMicro())
		stored = *a
	})
	if err != nil {
		return err
	}
	if s.Shared && s.activation.Since != 0 && stored.Created != s.activation.Created {
		s.restoredAt = time.Now().Add(restoreTime)
	}
	s.activation = stored
	return nil
}

func (s *source) renew(a *activation, now int64) {
	nodes := len(a.Nodes)
	maps.DeleteFunc(a.Nodes, func(node string, until int64) bool { return until < now && node != s.node })
	s.scanDue = s.scanDue || len(a.Nodes) < nodes
	seenByThis := a.Since != 0 && a.Seen == s.activation.Seen
	// A node that is new to a fleet may have replaced one that has died.
	added := s.since > a.Seen && len(a.Nodes) == 0 && (a.Removed || !s.Shared)
	a.Removed = false
	switch {
	case a.Since == 0 && s.activation.Since != 0: // the store has lost its data
		*a = activation{Since: s.activation.Since, Created: now, Seen: s.activation.Seen}
	case a.Since == 0, added: // nobody has been reporting
		*a = activation{Since: s.since, Created: s.reporter.created, Seen: now}
	}
	if !seenByThis && now-a.Seen > resendWindow.Microseconds() { // it may be an old copy, whose last units were reported since
		*a = activation{Since: now, Created: now, Seen: now, Nodes: a.Nodes}
	}
	s.scanDue = s.scanDue || !a.Scanned && a.Created != s.activation.Created
	if s.Shared || now-a.Seen > seenEvery.Microseconds() {
		a.Seen = now
	}
	if s.Shared {
		if a.Nodes == nil {
			a.Nodes = map[string]int64{}
		}
		a.Nodes[s.node] = now + max(3*s.reporter.config.Interval, minLease).Microseconds()
	}
}

// scan makes due each license whose row may need a pass.
func (s *source) scan(ctx context.Context) error {
	c := &s.reporter.config
	return s.Scan(ctx, "", ledger.NoPast, func(key ledger.Key, stored []byte, _ []ledger.Past) error {
		if _, due := s.due[key.License]; due || key.Meter != c.Meter {
			return nil
		}
		row, err := ledger.Decode(stored)
		if err != nil {
			return nil //nolint:nilerr // the store reports its own damage
		}
		report := row.Report(c.Event)
		if !s.isCurrent(report) || len(report.Batches) > 0 || !report.Paused && row.Unbatched(report) > 0 {
			s.due[key.License] = meter.Use{}
		}
		return nil
	})
}

// isCurrent reports whether report, which may be nil, belongs to the activation.
func (s *source) isCurrent(report *ledger.Report) bool {
	return report != nil && report.Measure == s.reporter.config.Measure && report.Since >= s.activation.Since
}

// markScanned is called once a scan's licenses have all had their pass.
func (s *source) markScanned(ctx context.Context) error {
	s.scanDue = false
	if s.activation.Scanned {
		return nil
	}
	err := s.update(ctx, func(a *activation) { a.Scanned = a.Scanned || a.Created == s.activation.Created })
	s.scanDue = err != nil
	return err
}

// close ends the lease. Unless all is done, it leaves one that has expired, for another node to take over.
func (s *source) close(ctx context.Context, passed, removed bool) {
	s.watch.Close()
	if !s.Shared {
		return
	}
	_ = s.update(ctx, func(a *activation) { // or else the lease runs out
		a.Removed = a.Removed || removed
		if _, leased := a.Nodes[s.node]; leased && (!passed || s.scanDue || len(s.due) > 0) {
			a.Nodes[s.node] = 0
		} else {
			delete(a.Nodes, s.node)
		}
	})
}
