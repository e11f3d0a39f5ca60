// Package notify sends a gateway's events to the vendor. Start from [New], which
// gives a [state.Notifier].
//
// Each [Endpoint] has a [store.Outbox] on the backend in use, and one on this node's
// own store for when that fails. Queuing, retries and bounds know nothing of the
// transport, which is a [Sender] such as [Webhook].
//
// An outbox holds sealed messages with no personal data. That is read from the
// license's record for each attempt, so forgetting a customer needs nothing here.
package notify

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

// Collection is the name of the outboxes' collection.
const Collection = "outbox"

const (
	// Limit is the most messages that wait for one endpoint in one store.
	Limit = 200_000
	// maxAge is the longest that a message waits. It covers all of retryDelays, with their jitter.
	maxAge = 4 * 24 * time.Hour
	// storeTimeout bounds one change to an outbox, with its conflicts.
	storeTimeout = 30 * time.Second
)

// Events has the name of each public event. Any other goes only to an endpoint that lists it.
var Events = []string{
	state.Created, state.Changed, Expiring, state.Revoked, state.Restored,
	state.QuotaWarning, state.QuotaSpent, state.CreditsLow, state.CreditsSpent, state.OverageStarted,
	state.IssuerDown, state.IssuerUp,
}

// CheckEvents refuses a name that is not in [Events].
func CheckEvents(names []string) error {
	for i, name := range names {
		if !slices.Contains(Events, name) { // not quoted, since it may be a misplaced secret
			return fmt.Errorf("name %d is no event; the events are %s", i+1, strings.Join(Events, ", "))
		}
	}
	return nil
}

// An Endpoint is one receiver of events.
type Endpoint struct {
	// ID names its outbox, in hexadecimal.
	ID string
	// Name is for logs and the status, and holds no secret.
	Name string
	// Events is empty for all of [Events].
	Events []string
	Sender Sender
	// Unlisted leaves it out of the status, for a sender that has one of its own.
	Unlisted bool
}

func (e *Endpoint) wants(event string) bool {
	if len(e.Events) == 0 {
		return slices.Contains(Events, event)
	}
	return slices.Contains(e.Events, event)
}

// A Sender makes one attempt to deliver a message. It is safe for concurrent use.
type Sender interface {
	// Send may return a [*Failure] or [ErrObsolete]. No error's text holds a secret.
	Send(ctx context.Context, m Message) error
}

// ErrObsolete removes a message that is no longer to be sent. That is neither a loss nor a delivery.
var ErrObsolete = errors.New("the message is obsolete")

// A Failure is an attempt whose answer says more than that it has failed.
type Failure struct {
	Reason string
	// Wait is the least time for which the endpoint is to be left alone.
	Wait time.Duration
	// Rejected is set if the endpoint works, and objects only to this message.
	Rejected bool
	// Permanent is set if no later attempt can succeed, so the message is given up.
	Permanent bool
	// Gone is set if the endpoint wants nothing more.
	Gone bool
}

func (f *Failure) Error() string { return f.Reason }

// Config is what a configuration says.
type Config struct {
	Endpoints []Endpoint
	// Gates is every license block, for the licenses' plans.
	Gates []*gate.Gate
	Log   *zap.Logger
}

// stores is the part of a [state.Handle] that the outboxes need.
type stores interface {
	Backend() store.Backend
	Embedded() store.Backend
	Sealer() *store.Sealer
}

// A Notifier implements [state.Notifier].
type Notifier struct {
	stores   stores
	licenses licenses
	log      *zap.Logger
	workers  []*worker
	expiry   expiryWatch
}

// New returns the notifier of one configuration. It does no I/O.
func New(config Config, handle *state.Handle) *Notifier {
	return newNotifier(config, handle, newRecords(handle, config.Gates))
}

func newNotifier(config Config, stores stores, licenses licenses) *Notifier {
	n := &Notifier{stores: stores, licenses: licenses, log: config.Log}
	n.expiry.wake = make(chan struct{}, 1)
	for _, e := range config.Endpoints {
		w := &worker{Endpoint: e, notifier: n, log: n.log.With(zap.String("endpoint", e.Name)), wake: make(chan struct{}, 1)}
		w.own.backend = stores.Embedded
		w.shared.backend = n.fleet
		n.workers = append(n.workers, w)
	}
	return n
}

// fleet returns nil while the gateway stands alone.
func (n *Notifier) fleet() store.Backend {
	if backend := n.stores.Backend(); backend != n.stores.Embedded() {
		return backend
	}
	return nil
}

func outbox(backend store.Backend, id string) store.Outbox {
	return store.Outbox{Collection: backend.Collection(Collection), Name: id, Now: time.Now, Limit: Limit}
}

// Run implements [state.Notifier].
func (n *Notifier) Run(ctx context.Context) {
	var running sync.WaitGroup
	for _, w := range n.workers {
		running.Go(func() { w.run(ctx) })
	}
	if n.wants(Expiring) {
		running.Go(func() { n.watchExpiries(ctx) })
	}
	for wait := time.Minute; idle.Sleep(ctx, wait, nil); wait = time.Hour {
		n.prune(ctx)
	}
	running.Wait()
}

func (n *Notifier) wants(event string) bool {
	return slices.ContainsFunc(n.workers, func(w *worker) bool { return w.wants(event) })
}

// prune also covers the outboxes of endpoints that are no longer configured. What
// fails is left for the next time; the workers report a store that fails.
func (n *Notifier) prune(ctx context.Context) {
	for _, backend := range slices.Compact([]store.Backend{n.stores.Embedded(), n.stores.Backend()}) {
		ids, _ := store.Outboxes(ctx, backend.Collection(Collection))
		for _, id := range ids {
			name := "#" + id[:min(len(id), shortID)] + ", which is not configured"
			if i := slices.IndexFunc(n.workers, func(w *worker) bool { return w.ID == id }); i >= 0 {
				name = n.workers[i].Name
			}
			if drops, _ := outbox(backend, id).Prune(ctx, maxAge); drops > 0 {
				n.log.Error("notifications were given up", zap.String("endpoint", name), zap.Int("messages", drops), zap.Error(errTooOld))
			}
		}
	}
}

// Status implements [state.Notifier].
func (n *Notifier) Status() (all []state.OutboxStatus) {
	for _, w := range n.workers {
		if !w.Unlisted {
			all = append(all, w.status())
		}
	}
	return all
}
