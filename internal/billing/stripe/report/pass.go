package report

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// pageSize bounds the licenses that a pass holds in memory.
const pageSize = 5000

// A pass is one round over the licenses that are due.
type pass struct {
	*Reporter
	handle *state.Handle
	// last is set at a reload or a stop.
	last bool

	due     []Delivery
	waiting backlog
	// unsettled is why some batch that is a day old still waits.
	unsettled error
}

// A license is one that a pass looks at.
type license struct {
	key    ledger.Key
	record *record.Record
	// billing is nil if its usage is not reported.
	billing *record.Billing
	use     meter.Use
	// row is as it was read, and then as it was written.
	row *ledger.Row
	// confirmed has the ids of the batches that the log has, and absent those that Stripe surely lacks, with their Armed.
	confirmed map[string]bool
	absent    map[string]int64
	// skipped is the units that a new beginning of its report has left out.
	skipped int64
}

func (l *license) batches(event string) []ledger.Batch {
	if report := l.row.Report(event); report != nil {
		return report.Batches
	}
	return nil
}

func productID(product string) string {
	id, _ := keysat.ProductID(product) // the registry has checked it
	return fmt.Sprint(id)
}

// billingOf returns nil unless the usage of rec, which may be nil, is for this reporter to send.
func (r *Reporter) billingOf(rec *record.Record) *record.Billing {
	if !r.covers(rec) {
		return nil
	}
	if b := rec.Billing; b != nil && b.Customer != "" && b.Subscription != "" && b.Test != r.config.Client.Live() {
		return b
	}
	return nil
}

func (r *Reporter) covers(rec *record.Record) bool {
	return rec != nil && rec.Product != "" && (rec.Product == r.config.Product || productID(rec.Product) == productID(r.config.Product))
}

func (p *pass) run(ctx context.Context, s *source) error {
	if err := s.heartbeat(ctx); err != nil {
		return err
	}
	if time.Now().Before(s.restoredAt) {
		return nil
	}
	scanning := s.scanDue && !p.last
	if scanning {
		if err := s.scan(ctx); err != nil {
			return err
		}
	}
	s.watch.Drain(s.due)
	var err error
	for ids := range slices.Chunk(slices.Sorted(maps.Keys(s.due)), pageSize) {
		err = cmp.Or(err, p.runPage(ctx, s, ids))
	}
	if len(s.due) == 0 { // a map never gives memory back
		s.due = map[string]meter.Use{}
	}
	if err == nil && scanning {
		err = s.markScanned(ctx)
	}
	return err
}

func (p *pass) runPage(ctx context.Context, s *source, ids []string) error {
	licenses, err := p.read(ctx, s, ids)
	if err != nil {
		return err
	}
	if err := p.readOutcomes(ctx, s, licenses); err != nil {
		return err
	}
	now := p.config.Now()
	edited, keys := []*license{}, []ledger.Key{}
	for _, l := range licenses {
		// A license in use may have usage that its stored row lacks.
		if changed := p.advance(s, l, l.row, now); changed || l.billing != nil && s.due[l.key.License].Last != 0 {
			edited, keys = append(edited, l), append(keys, l.key)
		} else {
			p.finish(s, l, now)
		}
	}
	results := make([]license, len(keys))
	errs := s.watch.EditReports(ctx, keys, func(i int, row *ledger.Row, undrained meter.Use) {
		l := *edited[i]
		l.use.Tally.Add(undrained.Tally)
		l.row, l.skipped = row, 0
		p.advance(s, &l, row, now)
		results[i] = l
	})
	var written []*license
	for i := range edited {
		if errs[i] == nil {
			written = append(written, &results[i])
			p.finish(s, &results[i], now)
		} else if !errors.Is(errs[i], ledger.ErrDamaged) {
			err = cmp.Or(err, errs[i])
		}
	}
	p.logSkipped(written)
	if errors.Is(err, meter.ErrOlderNodes) {
		return errors.New("some of the fleet's nodes run an older release, which cannot read what has been reported; upgrade them")
	}
	return err
}

// logSkipped names only the license with the most, since adding `report` can skip some of each.
func (p *pass) logSkipped(licenses []*license) {
	licenses = slices.DeleteFunc(licenses, func(l *license) bool { return l.skipped <= 0 })
	if len(licenses) == 0 {
		return
	}
	var units int64
	for _, l := range licenses {
		units += l.skipped
	}
	most := slices.MaxFunc(licenses, func(a, b *license) int { return cmp.Compare(a.skipped, b.skipped) })
	p.config.Log.Warn("some usage is not billed, since it may be from a time without `report`, or may have been reported already",
		zap.Int64("units", units), zap.Int("licenses", len(licenses)), zap.String("most_of", most.key.License))
}

// read leaves out the licenses of other products, of other issuers and with no subscription, which are no longer due.
func (p *pass) read(ctx context.Context, s *source, ids []string) (licenses []*license, err error) {
	records, err := p.handle.Records.GetAll(ctx, ids)
	if err != nil {
		return nil, err
	}
	for i, rec := range records {
		if rec == nil && s.Shared { // it may be on its way to this node
			if rec, err = p.handle.Records.Get(ctx, ids[i]); err != nil {
				return nil, err
			}
		}
		if !p.covers(rec) {
			delete(s.due, ids[i])
			continue
		}
		l := &license{key: ledger.Key{License: ids[i], Meter: p.config.Meter}, record: rec, billing: p.billingOf(rec), use: s.due[ids[i]]}
		l.row, err = readRow(ctx, s, l.key)
		if errors.Is(err, ledger.ErrDamaged) {
			p.config.Log.Error("a license's usage cannot be reported", zap.String("license_id", ids[i]), zap.Error(err))
			delete(s.due, ids[i])
			continue
		}
		if err != nil {
			return nil, err
		}
		// A license has its subscription from the start or never, and a row with no report stays readable to older nodes.
		if (rec.Billing == nil || rec.Billing.Subscription == "") && l.row.Report(p.config.Event) == nil {
			delete(s.due, ids[i])
			continue
		}
		if l.use.Last == 0 {
			l.use.Last = lastWrite(l.row)
		}
		licenses = append(licenses, l)
	}
	return licenses, nil
}

func readRow(ctx context.Context, from ledger.Store, key ledger.Key) (*ledger.Row, error) {
	stored, err := from.Row(ctx, key)
	if err != nil {
		return nil, err
	}
	return ledger.Decode(stored)
}

// lastWrite stands in for the time of usage that this reporter has not seen.
func lastWrite(row *ledger.Row) (micros int64) {
	for _, h := range row.Holders {
		micros = max(micros, h.Seen)
	}
	return cmp.Or(micros, row.Hour.Time().UnixMicro())
}

// readOutcomes finds out what has become of the licenses' batches.
func (p *pass) readOutcomes(ctx context.Context, s *source, licenses []*license) error {
	var keys []string
	for _, l := range licenses {
		for _, b := range l.batches(p.config.Event) {
			keys = append(keys, pageKey(p.config.Event, b.Customer, b.First))
		}
	}
	pages, err := s.log.pages(ctx, keys)
	if err != nil {
		return err
	}
	open := map[string][]openBatch{}
	for _, l := range licenses {
		l.confirmed, l.absent = map[string]bool{}, map[string]int64{}
		for _, b := range l.batches(p.config.Event) {
			l.confirmed[b.ID] = pages[0].has(b.ID)
			pages = pages[1:]
			if !l.confirmed[b.ID] {
				open[b.Customer] = append(open[b.Customer], openBatch{l, b})
			}
		}
	}
	for _, batches := range open {
		if !p.last {
			p.settle(ctx, s, batches)
		}
	}
	return nil
}

// finish notes what is left to do for a license whose row is up to date.
func (p *pass) finish(s *source, l *license, now time.Time) {
	report := l.row.Report(p.config.Event)
	switch {
	case len(report.Batches) == 0:
		delete(s.due, l.key.License)
	case report.Paused || l.row.Unbatched(report) == 0:
		s.due[l.key.License] = meter.Use{}
	default:
		s.due[l.key.License] = meter.Use{Last: l.use.Last}
		p.waiting.units += l.row.Unbatched(report)
	}
	for slot, b := range report.Batches {
		p.waiting.add(l.key.License, &b, now)
		if !b.Open && mayResend(&b, now) {
			p.due = append(p.due, Delivery{LicenseID: l.key.License, Batch: b, slot: slot})
		}
	}
	if end := periodEnd(l.billing); end.Sub(now) > time.Second && (p.boundary.IsZero() || end.Before(p.boundary)) {
		p.boundary = end
	}
}

// review brings the status up to date, and now and then removes the oldest of the log.
func (p *pass) review(ctx context.Context) error {
	now := p.config.Now()
	prune := now.Sub(p.pruned).Abs() >= time.Hour
	var inDoubt int64
	for _, s := range p.sources {
		if prune {
			if err := s.log.prune(ctx, now); err != nil {
				return err
			}
			p.pruned = now
		}
		units, err := s.log.inDoubt(ctx, p.config.Event)
		if err != nil {
			return err
		}
		inDoubt += units
	}
	p.health.setBacklog(p.waiting, inDoubt)
	return cmp.Or(p.readDiscard(ctx, now), p.unsettled)
}
