package state

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// Drain is for a process that has been told to stop. From here on, a kill costs
// only the requests that are under way.
func (h *Hub) Drain() {
	if !h.open.Load() {
		return
	}
	h.draining.Store(true)
	for _, m := range h.meters() {
		_ = m.Drain() // [Hub.Release] tries again, and reports
	}
}

// meters returns all that may hold usage.
func (h *Hub) meters() []*meter.Meter {
	all := append(h.leaving.meters(), h.meter)
	if s := h.shared.Load(); s != nil {
		all = append(all, s.meter)
	}
	return all
}

// Release gives the hub back. The last user's release saves all that is
// unsaved, and the hub closes when its last request has left. What can no longer
// be saved is reported as a [*LossError].
func (h *Hub) Release() error {
	hubs.Lock()
	defer hubs.Unlock()
	if h.users--; h.users > 0 {
		return nil
	}
	if h.retire() {
		return h.close()
	}
	go h.closeWhenIdle()
	err := h.flush()
	if h.draining.Load() { // the process ends before those requests do
		return h.reportLoss(h.meters(), err)
	}
	return err
}

// retire bars new requests if there are none. The caller holds hubs.
func (h *Hub) retire() bool {
	r := &h.requests
	if r.idle() {
		r.barred.Store(true)
		r.barred.Store(r.idle())
	}
	return r.barred.Load()
}

func (h *Hub) closeWhenIdle() {
	for done := false; !done; {
		time.Sleep(100 * time.Millisecond)
		hubs.Lock()
		done = h.users > 0 || h.life.Err() != nil
		if !done && h.retire() {
			if err := h.close(); err != nil {
				h.log.Load().Error("closing the store", zap.Error(err))
			}
		}
		hubs.Unlock()
	}
}

func (h *Hub) flush() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.db == nil {
		return nil
	}
	return errors.Join(h.meter.ReleaseLeases(), h.Meter().ReleaseLeases(), h.saveUnsaved())
}

func (h *Hub) close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(hubs.byDir, h.dir)
	meters := h.meters()
	h.end()
	h.issuers.close()
	h.chores.Wait()
	h.Memory.Close()
	if h.db == nil {
		return nil
	}
	defer h.audit.Close()
	var err error
	if s := h.shared.Load(); s != nil {
		err = s.close()
	}
	err = h.reportLoss(meters, errors.Join(err, h.meter.Close()))
	return errors.Join(err, h.db.Close())
}

// A LossError says what a hub has had to drop, because no store took it.
type LossError struct {
	// Units went unbilled.
	Units int64
	// Verdicts is set if revocations or issuers' answers are lost too.
	Verdicts bool
	Cause    error
}

func (e *LossError) Error() string {
	text := fmt.Sprintf("%d units of usage could not be stored, and are unbilled", e.Units)
	if e.Verdicts {
		text += "; the latest revocations or issuers' answers are lost"
	}
	return fmt.Sprintf("%s: %v", text, e.Cause)
}

func (e *LossError) Unwrap() error { return e.Cause }

// maxListed bounds the rows that the log names in a loss.
const maxListed = 1000

// reportLoss logs and returns what is still unsaved after a last try, which
// failed for cause if that is not nil.
func (h *Hub) reportLoss(meters []*meter.Meter, cause error) error {
	verdictsErr := h.saveUnsaved()
	journaled, _ := h.db.Journaled() // what cannot be read is lost as well
	unsaved := map[ledger.Key]int64{}
	for _, m := range meters {
		units := m.Unsaved(journaled)
		if len(units) > 0 { // a request may have settled since the last try
			cause = cmp.Or(cause, m.ReleaseLeases())
			units = m.Unsaved(journaled)
		}
		for key, n := range units {
			unsaved[key] += n
		}
	}
	loss := &LossError{Units: sum(unsaved), Verdicts: verdictsErr != nil, Cause: cmp.Or(cause, verdictsErr)}
	if loss.Cause == nil || loss.Units == 0 && !loss.Verdicts {
		return cause
	}
	keys := slices.SortedFunc(maps.Keys(unsaved), func(a, b ledger.Key) int { return cmp.Compare(unsaved[b], unsaved[a]) })
	listed := map[string]int64{}
	for _, key := range keys[:min(len(keys), maxListed)] {
		listed[key.String()] = unsaved[key]
	}
	h.log.Load().Error(loss.Error(), zap.Int64("units", loss.Units), zap.Any("by_license_and_meter", listed))
	return loss
}

// sum leaves out Keygen's uses, since the same requests are on a block's meter.
func sum(units map[ledger.Key]int64) (total int64) {
	for key, n := range units {
		if key.Meter != ledger.ExternalMeter {
			total += n
		}
	}
	return total
}
