package report

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// An openBatch is one that the log lacks.
type openBatch struct {
	license *license
	ledger.Batch
}

// A verdict is what Stripe's summaries say of a batch.
type verdict int

const (
	inDoubt verdict = iota
	arrived
	absent
	// either is for units that are the batch's, or those of others. The batch is taken to have
	// arrived, so the others are then found absent, and the customer's total is the same.
	either
)

// settle decides on those of one customer's batches that may no longer be sent again.
func (p *pass) settle(ctx context.Context, s *source, open []openBatch) {
	now := p.config.Now()
	for _, b := range open {
		if !isSettleable(&b.Batch, now) || p.unsettled != nil && isOutage(p.unsettled) {
			continue
		}
		if err := p.settleOne(ctx, s, b, open, now); err != nil {
			p.unsettled = fmt.Errorf("usage that has waited for a day cannot be compared with Stripe's summaries: %w", err)
		}
	}
}

// isSettleable reports whether Stripe has had the time to count the last attempt that b can have had.
func isSettleable(b *ledger.Batch, now time.Time) bool { return !mayResend(b, now.Add(-countingLag)) }

// reach returns where Stripe may have b. A store that is an old copy does not know of later moves of its timestamp.
func (s *source) reach(b *ledger.Batch) span {
	reach := spanOf(b.First, b.Timestamp).with(spanOf(b.First, b.Armed+int64(resendWindow.Seconds())))
	if since := time.UnixMicro(s.activation.Since).Unix(); since <= s.reporter.config.Now().Unix() {
		reach.to = max(reach.to, spanOf(since, since).to)
	}
	return reach
}

// A survey is what is known of a span that holds a batch's reach.
type survey struct {
	span
	total
	// others has the units of each other batch that may be there. young is set if Stripe may still know the id of one.
	others []int64
	young  bool
}

// survey widens the span until it wholly has each batch that it touches, but for those that are still being sent.
func (p *pass) survey(ctx context.Context, s *source, b openBatch, open []openBatch, now time.Time) (survey, error) {
	for wider := s.reach(&b.Batch); ; {
		v := survey{span: wider}
		for _, source := range p.sources {
			if err := source.log.addTo(ctx, &v.total, p.config.Event, b.Customer, v.span); err != nil {
				return v, err
			}
		}
		v.others = v.doubts
		wider = wider.with(v.reach)
		for _, other := range open {
			_, absent := other.license.absent[other.ID]
			if other.ID == b.ID || absent || other.license.confirmed[other.ID] || !v.overlaps(s.reach(&other.Batch)) {
				continue
			}
			v.others = append(v.others, other.Units)
			v.young = v.young || mayResend(&other.Batch, now.Add(-identifierTTL))
			if isSettleable(&other.Batch, now) {
				wider = wider.with(s.reach(&other.Batch))
			}
		}
		if wider == v.span {
			return v, nil
		}
	}
}

func (p *pass) settleOne(ctx context.Context, s *source, b openBatch, open []openBatch, now time.Time) error {
	meter, err := p.meter(ctx)
	if err != nil {
		return err
	}
	v, err := p.survey(ctx, s, b, open, now)
	if err != nil {
		return err
	}
	counted, err := p.config.Client.MeterTotal(ctx, meter.ID, b.Customer, time.Unix(v.from, 0), time.Unix(v.to, 0))
	if err != nil && isOutage(err) {
		return err
	}
	verdict, at := judge(b.Units, counted, v.sent, v.others), spanOf(b.First, b.Timestamp)
	refusal := err
	switch {
	case refusal != nil: // there will never be a summary, as for a customer who has been deleted
		verdict = inDoubt
	case counted >= b.Units && now.Sub(time.Unix(v.changed, 0)) < countingLag: // Stripe may have yet to count some of what the log has
		return nil
	case verdict == either && v.young:
		return nil
	case verdict == either:
		at = v.span
	case verdict == absent:
		b.license.absent[b.ID] = b.Armed
		return nil
	}
	e := entry{ID: b.ID, Row: b.license.key.String(), Units: b.Units, From: at.from, To: at.to, InDoubt: verdict == inDoubt}
	// Stripe has had its time to count it, so the page is not marked as changed.
	if err := s.log.record(ctx, p.config.Event, &b.Batch, e, b.license.batches(p.config.Event), now.Add(-countingLag)); err != nil {
		return err
	}
	b.license.confirmed[b.ID] = true
	if verdict == inDoubt {
		p.config.Log.Error("Stripe's summaries do not tell whether some usage has arrived, so it is not sent again; see `license stripe check`",
			zap.String("license_id", b.license.key.License), zap.String("identifier", b.ID), zap.Int64("units", b.Units), zap.Error(refusal))
	}
	return nil
}

// maxSums bounds the work of [judge]. Past it, a batch is in doubt.
const maxSums = 10_000

// judge is given what Stripe has counted in a span, what is known to have been sent there, and the
// units of each other batch that may be there.
func judge(units, counted, sent int64, others []int64) verdict {
	sums := map[int64]bool{0: true}
	for _, other := range others {
		if len(sums) > maxSums {
			break
		}
		for _, sum := range slices.Collect(maps.Keys(sums)) {
			sums[sum+other] = true
		}
	}
	switch unexplained := counted - sent; {
	case counted < units, unexplained == 0:
		return absent
	case sums[unexplained-units] && sums[unexplained]:
		return either
	case sums[unexplained-units]:
		return arrived
	case sums[unexplained] && len(sums) <= maxSums:
		return absent
	}
	return inDoubt
}
