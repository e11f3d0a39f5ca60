// Package reporter reports the uses in the ledger to Keygen. Start from
// [New] and [Reporter.Run].
//
// Keygen's increment has no idempotency key. So each batch is recorded in the
// license's row before it is sent, with Keygen's count, and one whose answer is
// lost is resolved by reading the count again. Only the node that records a
// batch sends it.
//
// Only the node that served a use knows that its license is due. So each reporter
// of a fleet holds a lease, and when one expires, one other reporter scans the ledger.
package reporter

import (
	"context"
	"errors"
	"hash/crc64"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
	"github.com/tollgate-gateway/tollgate/keygen"
)

const (
	// rescanEvery bounds how long uses go unreported that a node without a lease has left.
	rescanEvery = time.Hour
	// forbiddenPause is how long a token that was refused is not sent.
	forbiddenPause = 10 * time.Minute
)

// Config is what a [Reporter] is made of.
type Config struct {
	Client *keygen.Client
	// Access is equal for reporters that may read the same licenses. It is stored only within a hash.
	Access   string
	Interval time.Duration
	Cap      *callcap.Cap
	Log      func() *zap.Logger
}

// A Reporter reports to one account.
type Reporter struct {
	config  Config
	account uint64
	usage   issuer.Usage // set by Run
	// due holds the ids of the licenses that may have uses to report. Each has
	// proved genuine, so made-up keys cannot grow it.
	due   map[string]struct{}
	dueMu sync.Mutex
	// scanDue is set when this reporter is to take over from one that has gone.
	scanDue atomic.Bool

	// unreadable has the due licenses that the token may not read. They must not
	// hold up those that it may. Each refusal postpones all of them until
	// retryUnreadable, or they could use up the account's daily quota of calls.
	unreadable      map[string]bool
	retryUnreadable time.Time

	scanned, pausedUntil time.Time
	failing, forbidden   bool
}

// New returns a reporter that has yet to run.
func New(config Config) *Reporter {
	account := crc64.Checksum([]byte(config.Client.AccountURL()), crc64.MakeTable(crc64.ISO))
	return &Reporter{config: config, account: account, due: map[string]struct{}{}, unreadable: map[string]bool{}}
}

// Note says that a use of the license has been committed to [ledger.ExternalMeter].
func (r *Reporter) Note(licenseID string) {
	r.dueMu.Lock()
	defer r.dueMu.Unlock()
	r.due[licenseID] = struct{}{}
}

// takeDue returns the due licenses, but for those that are postponed.
func (r *Reporter) takeDue() (ids []string) {
	r.dueMu.Lock()
	due := r.due
	r.due = map[string]struct{}{}
	r.dueMu.Unlock()
	for id := range due {
		if r.isPostponed(id) {
			r.Note(id)
		} else {
			ids = append(ids, id)
		}
	}
	return ids
}

// Run implements [issuer.Reporter].
func (r *Reporter) Run(ctx context.Context, usage issuer.Usage) {
	r.usage = usage
	var watching sync.WaitGroup
	defer watching.Wait()
	watching.Go(func() { r.watchPeers(ctx) })
	for idle.Sleep(ctx, r.config.Interval, nil) {
		if time.Now().Before(r.pausedUntil) {
			continue
		}
		err := r.round(ctx)
		switch {
		case ctx.Err() != nil:
		case isForbidden(err):
			if !r.forbidden {
				r.config.Log().Error("usage is not reported to Keygen; give the token license.read and license.usage.increment, or set report_usage off", zap.Error(err))
			}
			r.forbidden = true
			r.pausedUntil = time.Now().Add(forbiddenPause)
		case err != nil && !r.failing:
			r.config.Log().Warn("reporting usage to Keygen failed, and will be tried again", zap.Error(err))
		}
		r.failing = err != nil
	}
}

// round gives each license that is due one turn.
func (r *Reporter) round(ctx context.Context) (failure error) {
	if r.scanDue.Swap(false) || time.Since(r.scanned) >= rescanEvery {
		failure = r.scan(ctx)
		if failure == nil {
			r.scanned = time.Now()
		} else {
			r.scanDue.Store(true)
		}
	}
	ids := r.takeDue()
	if len(ids) == 0 { // a flush looks at every counter in memory
		return failure
	}
	// Flushing after the due ids are taken puts every noted use in its row.
	halt := r.flush()
	for _, id := range ids {
		done := false
		if halt == nil && !r.isPostponed(id) {
			delete(r.unreadable, id)
			var err error
			if done, err = r.report(ctx, id); err != nil {
				failure = err
			}
			if isForbidden(err) || ctx.Err() != nil {
				halt = err
			}
		}
		if !done {
			r.Note(id)
		}
	}
	if halt != nil {
		return halt
	}
	return failure
}

// postpone delays a license that the token may not read.
func (r *Reporter) postpone(id string, cause error) {
	if r.retryUnreadable.IsZero() {
		r.config.Log().Error("the usage of some licenses is not reported to Keygen; unless another block reports it, "+
			"give a token with license.read for all the products", zap.String("license_id", id), zap.Error(cause))
	}
	r.unreadable[id] = true
	r.retryUnreadable = time.Now().Add(forbiddenPause)
}

func (r *Reporter) isPostponed(id string) bool {
	return r.unreadable[id] && time.Now().Before(r.retryUnreadable)
}

func (r *Reporter) flush() error {
	return r.usage.Meter().Flush(func(key ledger.Key) bool { return key.Meter == ledger.ExternalMeter })
}

// scan finds what an earlier run, an earlier configuration or another node has left.
func (r *Reporter) scan(ctx context.Context) error {
	if r.scanned.IsZero() { // uses from before this reporter may be only in memory
		if err := r.flush(); err != nil {
			return err
		}
	}
	return r.usage.Ledger().Scan(ctx, "", ledger.NoPast, func(key ledger.Key, stored []byte, _ []ledger.Past) error {
		if key.Meter == ledger.ExternalMeter {
			if row, err := ledger.Decode(stored); err != nil || r.hasUnreported(row) { // its turn reports the error
				r.Note(key.License)
			}
		}
		return nil
	})
}

func (r *Reporter) hasUnreported(row *ledger.Row) bool {
	return (row.External.Account == 0 || row.External.Account == r.account) && row.Owed() > 0
}

// status returns the HTTP status of a failed call, or 0.
func status(err error) int {
	if e, ok := errors.AsType[*keygen.Error](err); ok {
		return e.Status
	}
	return 0
}

func isForbidden(err error) bool {
	return status(err) == http.StatusUnauthorized || status(err) == http.StatusForbidden
}
