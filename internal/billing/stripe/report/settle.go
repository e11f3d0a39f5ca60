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
)

// settle decides on those of one customer's batches that may no longer be sent again.
func (p *pass) settle(ctx context.Context, s *source, open []openBatch) {
	now := p.config.Now()
	for _, b := range open {
		if mayResend(&b.Batch, now.Add(-countingLag)) || p.unsettled != nil && isOutage(p.unsettled) {
			continue
		}
		if err := p.settleOne(ctx, s, b, open, now); err != nil {
			p.unsettled = fmt.Errorf("usage that has waited for a day cannot be compared with Stripe's summaries: %w", err)
		}
	}
}

// reach returns where Stripe may have b. A store that is an old copy does not know of later moves of its timestamp.
func (s *source) reach(b *ledger.Batch) span {
	reach := spanOf(b.First, b.Timestamp)
	if last := b.Armed + int64(resendWindow.Seconds()); b.Closes < last {
		reach.to = max(reach.to, spanOf(last, last).to)
	}
	if since := time.UnixMicro(s.activation.Since).Unix(); since <= s.reporter.config.Now().Unix() {
		reach.to = max(reach.to, spanOf(since, since).to)
	}
	return reach
}

func (p *pass) settleOne(ctx context.Context, s *source, b openBatch, open []openBatch, now time.Time) error {
	reach := s.reach(&b.Batch)
	meter, err := p.meter(ctx)
	if err != nil {
		return err
	}
	// What is delivered between the two readings is so in the log, as a recent change.
	counted, err := p.config.Client.MeterTotal(ctx, meter.ID, b.Customer, time.Unix(reach.from, 0), time.Unix(reach.to, 0))
	if err != nil {
		return err
	}
	var known total
	for _, source := range p.sources {
		if err := source.log.addTo(ctx, &known, p.config.Event, b.Customer, reach); err != nil {
			return err
		}
	}
	if counted >= b.Units && now.Sub(time.Unix(known.changed, 0)) < countingLag {
		return nil // Stripe may have yet to count some of what the log has
	}
	others := slices.Concat(known.unsure, known.doubts)
	for _, other := range open {
		_, absent := other.license.absent[other.ID]
		if other.ID != b.ID && !absent && !other.license.confirmed[other.ID] && reach.overlaps(s.reach(&other.Batch)) {
			others = append(others, other.Units)
		}
	}
	verdict := judge(b.Units, counted, known.sent, others)
	if verdict == absent {
		b.license.absent[b.ID] = b.Armed
		return nil
	}
	own := spanOf(b.First, b.Timestamp)
	e := entry{ID: b.ID, Row: b.license.key.String(), Units: b.Units, From: own.from, To: own.to, InDoubt: verdict == inDoubt}
	// Stripe has had its time to count it, so the page is not marked as changed.
	if err := s.log.record(ctx, p.config.Event, &b.Batch, e, b.license.batches(p.config.Event), now.Add(-countingLag)); err != nil {
		return err
	}
	b.license.confirmed[b.ID] = true
	if verdict == inDoubt {
		p.config.Log.Error("Stripe's summaries do not tell whether some usage has arrived, so it is not sent again; see `license stripe check`",
			zap.String("license_id", b.license.key.License), zap.String("identifier", b.ID), zap.Int64("units", b.Units))
	}
	return nil
}

// maxSums bounds the work of [judge]. Past it, a batch is in doubt.
const maxSums = 10_000

// judge is given what Stripe has counted in a span, what is known to have been sent there, and the
// units of each other batch that may be there. Where units could be the batch's or those of others, the
// batch has arrived: the others are then found absent, and the customer's total is the same.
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
	case sums[unexplained-units]:
		return arrived
	case sums[unexplained] && len(sums) <= maxSums:
		return absent
	}
	return inDoubt
}
