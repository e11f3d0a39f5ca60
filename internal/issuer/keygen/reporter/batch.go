package reporter

import (
	"context"
	"errors"
	"math"
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
	"github.com/tollgate-gateway/tollgate/keygen"
)

const (
	callTimeout = 10 * time.Second
	// inDoubtFor is how long a batch with no answer may still take effect.
	inDoubtFor = time.Minute
	// dateSlack is how much later than a batch's answer a validation can be
	// dated, and still not include the batch.
	dateSlack = 2 * time.Second
)

// errConflict means that another reporter has changed the row since it was read.
var errConflict = errors.New("another node is reporting this license")

// report resolves the license's batch if one is in doubt, and otherwise sends
// one. done is false if the license needs another turn.
func (r *Reporter) report(ctx context.Context, id string) (done bool, err error) {
	b := &batch{Reporter: r, store: r.usage.Ledger(), key: ledger.Key{License: id, Meter: ledger.ExternalMeter}}
	done, err = b.run(ctx)
	switch code := status(err); {
	case code == http.StatusNotFound: // deleted, or hidden from this token
		return true, nil
	case errors.Is(err, keygen.ErrNotReadable):
		r.postpone(id, err)
		return false, nil
	case code == http.StatusConflict, code == http.StatusUnprocessableEntity, errors.Is(err, errConflict):
		return false, nil // the next turn starts from a new count
	}
	return done && err == nil, err
}

// A batch is one license's turn.
type batch struct {
	*Reporter
	store ledger.Store
	key   ledger.Key
	// counter is the row's counter as this turn last saw it.
	counter ledger.ExternalCount
}

func (b *batch) run(ctx context.Context) (done bool, err error) {
	stored, err := b.store.Row(ctx, b.key)
	if err != nil {
		return false, err
	}
	row, err := ledger.Decode(stored)
	if err != nil || !b.hasUnreported(row) {
		return true, err
	}
	b.counter = row.External
	if b.counter.Batch > 0 && time.Since(time.UnixMicro(b.counter.Sent)).Abs() < inDoubtFor {
		return false, nil
	}
	permit, err := b.acquire(ctx)
	if err != nil {
		return false, err
	}
	count, err := call(ctx, permit, func(ctx context.Context) (keygen.Usage, error) { return b.config.Client.Usage(ctx, b.key.License) })
	if err != nil {
		return false, err
	}
	if b.counter.Batch > 0 {
		return false, b.finish(ctx, count, b.counter.IncludesBatch(count.Uses))
	}
	room := math.MaxInt32 - count.Uses
	if count.MaxUses != nil {
		room = min(room, *count.MaxUses-count.Uses)
	}
	if room <= 0 { // the rest waits for a higher cap or a reset
		return true, b.finish(ctx, count, false)
	}
	return true, b.send(ctx, count, min(row.Unreported(), room))
}

func (b *batch) send(ctx context.Context, before keygen.Usage, units int64) error {
	permit, err := b.acquire(ctx)
	if err != nil {
		return err
	}
	if b.store != b.usage.Ledger() { // `migrate` may have handed these uses to the new one
		permit.Cancel()
		return errConflict
	}
	err = b.change(ctx, func(t *ledger.ExternalCount) {
		t.Account = b.account
		t.Foreign = before.Uses - t.Reported
		t.At = max(t.At, before.At.UnixMicro())
		t.Batch, t.Before = units, before.Uses
		t.Sent = max(time.Now().UnixMicro(), t.Sent+1)
	})
	if err == nil && time.Since(time.UnixMicro(b.counter.Sent)) > callTimeout {
		err = errConflict // the store was so slow that another node may give the batch up
	}
	if err != nil {
		permit.Cancel()
		return err
	}
	after, err := call(ctx, permit, func(ctx context.Context) (keygen.Usage, error) {
		return b.config.Client.IncrementUsage(ctx, b.key.License, units)
	})
	switch {
	case err == nil:
		b.forbidden = false
		return b.finish(ctx, after, true)
	case status(err)/100 == 4: // nothing was added
		return errors.Join(err, b.change(ctx, func(t *ledger.ExternalCount) { t.Batch = 0 }))
	}
	return err
}

// finish ends the batch, if there is one, given Keygen's count after it.
func (b *batch) finish(ctx context.Context, count keygen.Usage, added bool) error {
	err := b.change(ctx, func(t *ledger.ExternalCount) {
		if added {
			t.Reported += t.Batch
		}
		t.Account = b.account
		t.Batch = 0
		t.Foreign = count.Uses - t.Reported
		t.At = count.At.Add(dateSlack).UnixMicro()
	})
	b.usage.Meter().Resync(b.key)
	return err
}

// change edits the stored counter by compare-and-swap, or fails with errConflict.
func (b *batch) change(ctx context.Context, edit func(*ledger.ExternalCount)) error {
	var edited ledger.ExternalCount
	var conflict bool
	c := &ledger.Change{Key: b.key, Apply: func(stored []byte) ([]byte, []ledger.Past, error) {
		row, err := ledger.Decode(stored)
		if err != nil {
			return nil, nil, err
		}
		// A store may try a guess at the row first, and an error would be final.
		t := row.External
		conflict = stored == nil || t.Sent != b.counter.Sent || t.Batch != b.counter.Batch || t.Reported != b.counter.Reported
		if !conflict {
			edit(&row.External)
		}
		edited = row.External
		return row.Encode(), nil, nil
	}}
	// An answer that has arrived is worth storing, also during a stop.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), callTimeout)
	defer cancel()
	b.store.Update(ctx, []*ledger.Change{c})
	if c.Err != nil {
		return c.Err
	}
	if conflict {
		return errConflict
	}
	b.counter = edited
	return nil
}

// acquire polls for a permit, so that it never queues ahead of a request.
func (r *Reporter) acquire(ctx context.Context) (*callcap.Permit, error) {
	for {
		permit, err := r.config.Cap.Acquire(ctx, callcap.Optional, "", false)
		busy, ok := errors.AsType[*callcap.Busy](err)
		if !ok {
			return permit, err
		}
		if !idle.Sleep(ctx, max(busy.RetryAfter, time.Second), nil) {
			return nil, ctx.Err()
		}
	}
}

func call(ctx context.Context, permit *callcap.Permit, do func(context.Context) (keygen.Usage, error)) (keygen.Usage, error) {
	timed, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	usage, err := do(timed)
	outcome := callcap.Outcome{Genuine: true}
	if e, ok := errors.AsType[*keygen.Error](err); ok {
		outcome.Unreachable, outcome.RetryAfter = e.Status == 0 && ctx.Err() == nil, e.RetryAfter
	}
	permit.Done(outcome)
	return usage, err
}
