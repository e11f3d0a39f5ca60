package reporter

import (
	"context"
	"errors"
	"math"
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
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

// errOvertaken means that another reporter has changed the row since it was read.
var errOvertaken = errors.New("another node is reporting this license")

// report settles the license's batch if one is in doubt, and otherwise sends
// one. done is false if the license needs another turn.
func (r *Reporter) report(ctx context.Context, id string) (done bool, err error) {
	b := &batch{Reporter: r, store: r.usage.Ledger(), key: ledger.Key{License: id, Meter: ledger.ExternalMeter}}
	done, err = b.run(ctx)
	switch code := status(err); {
	case code == http.StatusNotFound: // deleted, or hidden from this token
		return true, nil
	case errors.Is(err, keygen.ErrNotReadable):
		r.setAside(id, err)
		return false, nil
	case code == http.StatusConflict, code == http.StatusUnprocessableEntity, errors.Is(err, errOvertaken):
		return false, nil // the next turn starts from a new count
	}
	return done && err == nil, err
}

// A batch is one license's turn.
type batch struct {
	*Reporter
	store ledger.Store
	key   ledger.Key
	// tally is as the turn last saw it.
	tally ledger.ExternalCount
}

func (b *batch) run(ctx context.Context) (done bool, err error) {
	stored, err := b.store.Row(ctx, b.key)
	if err != nil {
		return false, err
	}
	row, err := ledger.Decode(stored)
	if err != nil || !b.owes(row) {
		return true, err
	}
	b.tally = row.External
	if b.tally.Batch > 0 && time.Since(time.UnixMicro(b.tally.Sent)).Abs() < inDoubtFor {
		return false, nil
	}
	leave, err := b.await(ctx)
	if err != nil {
		return false, err
	}
	count, err := call(ctx, leave, func(ctx context.Context) (keygen.Usage, error) { return b.config.Client.Usage(ctx, b.key.License) })
	if err != nil {
		return false, err
	}
	if b.tally.Batch > 0 {
		return false, b.settle(ctx, count, b.tally.Holds(count.Uses))
	}
	room := math.MaxInt32 - count.Uses
	if count.MaxUses != nil {
		room = min(room, *count.MaxUses-count.Uses)
	}
	if room <= 0 { // the rest waits for a higher cap or a reset
		return true, b.settle(ctx, count, false)
	}
	return true, b.send(ctx, count, min(row.Unreported(), room))
}

func (b *batch) send(ctx context.Context, before keygen.Usage, units int64) error {
	leave, err := b.await(ctx)
	if err != nil {
		return err
	}
	if b.store != b.usage.Ledger() { // `migrate` may have handed these uses to the new one
		leave.Cancel()
		return errOvertaken
	}
	err = b.change(ctx, func(t *ledger.ExternalCount) {
		t.Account, t.Foreign, t.At = b.account, before.Uses-t.Reported, max(t.At, before.At.UnixMicro())
		t.Batch, t.Before, t.Sent = units, before.Uses, max(time.Now().UnixMicro(), t.Sent+1)
	})
	if err == nil && time.Since(time.UnixMicro(b.tally.Sent)) > callTimeout {
		err = errOvertaken // the store was so slow that another node may give the batch up
	}
	if err != nil {
		leave.Cancel()
		return err
	}
	after, err := call(ctx, leave, func(ctx context.Context) (keygen.Usage, error) {
		return b.config.Client.IncrementUsage(ctx, b.key.License, units)
	})
	switch {
	case err == nil:
		b.forbidden = false
		return b.settle(ctx, after, true)
	case status(err)/100 == 4: // nothing was added
		return errors.Join(err, b.change(ctx, func(t *ledger.ExternalCount) { t.Batch = 0 }))
	}
	return err
}

// settle ends the batch, if there is one, given Keygen's count after it.
func (b *batch) settle(ctx context.Context, count keygen.Usage, added bool) error {
	err := b.change(ctx, func(t *ledger.ExternalCount) {
		if added {
			t.Reported += t.Batch
		}
		t.Account, t.Batch, t.Foreign, t.At = b.account, 0, count.Uses-t.Reported, count.At.Add(dateSlack).UnixMicro()
	})
	b.usage.Meter().Reread(b.key)
	return err
}

// change edits the stored tally, unless another reporter has done so first.
func (b *batch) change(ctx context.Context, edit func(*ledger.ExternalCount)) error {
	var edited ledger.ExternalCount
	var overtaken bool
	c := &ledger.Change{Key: b.key, Apply: func(stored []byte) ([]byte, []ledger.Past, error) {
		row, err := ledger.Decode(stored)
		if err != nil {
			return nil, nil, err
		}
		// A store may try a guess at the row first, and an error would be final.
		t := row.External
		overtaken = stored == nil || t.Sent != b.tally.Sent || t.Batch != b.tally.Batch || t.Reported != b.tally.Reported
		if !overtaken {
			edit(&row.External)
		}
		edited = row.External
		return row.Encode(), nil, nil
	}}
	// An answer that has arrived is worth storing, also during a stop.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), callTimeout)
	defer cancel()
	if b.store.Update(ctx, []*ledger.Change{c}); c.Err != nil {
		return c.Err
	}
	if overtaken {
		return errOvertaken
	}
	b.tally = edited
	return nil
}

// await gets leave for a call without standing in line ahead of any request.
func (r *Reporter) await(ctx context.Context) (*callcap.Call, error) {
	for {
		leave, err := r.config.Cap.Acquire(ctx, callcap.Spare, "", false)
		busy, ok := errors.AsType[*callcap.Busy](err)
		if !ok {
			return leave, err
		}
		if err := sleep(ctx, max(busy.RetryAfter, time.Second)); err != nil {
			return nil, err
		}
	}
}

func call(ctx context.Context, leave *callcap.Call, do func(context.Context) (keygen.Usage, error)) (keygen.Usage, error) {
	timed, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	usage, err := do(timed)
	outcome := callcap.Outcome{Genuine: true}
	if e, ok := errors.AsType[*keygen.Error](err); ok {
		outcome.Unreachable, outcome.RetryAfter = e.Status == 0 && ctx.Err() == nil, e.RetryAfter
	}
	leave.Done(outcome)
	return usage, err
}
